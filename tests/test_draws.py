import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twostage_stan.draws import Draws, Patch, pieces, site_sums
from twostage_stan.errors import TwoStageError
from twostage_stan.runs.checkpoints import Checkpoints

LENGTHS, N_SITES = (5, 1, 8), 7
WHOLE = np.random.default_rng(0).normal(size=(2, sum(LENGTHS), N_SITES, 3)).astype(np.float32)


def stored(folder):
    """The parts of each chain, and their receipts."""
    kept = [
        [
            Checkpoints(folder).keep_draws(f"{chain}-{k}", np.ascontiguousarray(maps.transpose(1, 2, 0)))
            for k, maps in enumerate(np.split(WHOLE[chain], np.cumsum(LENGTHS)[:-1]))
        ]
        for chain in range(2)
    ]
    return ([[one[k] for one in chain] for chain in kept] for k in (0, 1))


@pytest.fixture(scope="module", params=["on disk", "in memory"])
def patched(request, tmp_path_factory):
    """Draws in which two sites were replaced, and one of them again, and the array that they stand for."""
    chains, _ = stored(tmp_path_factory.mktemp("parts") if request.param == "on disk" else None)
    expected = WHOLE.copy()
    for sites in (np.array([1, 4]), np.array([4])):
        expected[:, :, sites] += 1
        chains = [
            [part.patched(Patch(sites, part.read(sites) + 1), np.float64(len(sites))) for part in parts]
            for parts in chains
        ]
    return Draws(chains), expected


SLICES = st.builds(
    slice, st.none() | st.integers(-15, 15), st.none() | st.integers(-15, 15), st.integers(1, 4)
)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(first=SLICES, second=SLICES, sites=st.sets(st.integers(0, N_SITES - 1), min_size=1).map(sorted))
def test_slices_of_slices_are_those_of_an_array(patched, first, second, sites):
    draws, expected = patched
    if (expected := expected[:, first][:, second]).size:
        draws = draws[:, first][:, second]
        np.testing.assert_allclose(site_sums(draws), expected.sum(axis=2), atol=1e-5)
        assert draws[:, :, sites].shape == expected[:, :, sites].shape
        np.testing.assert_array_equal(draws[:, :, sites], expected[:, :, sites])
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(draws[1:, :, 2:])), expected[1:, :, 2:])


def test_the_pieces_make_up_the_whole(patched):
    for points in patched:
        found = np.zeros(WHOLE.shape)
        for chain, span, maps in pieces(points):
            found[chain, span] += maps
        np.testing.assert_array_equal(found, patched[1])


def test_a_damaged_part_is_not_recalled_and_a_lost_one_is_explained(tmp_path):
    chains, receipts = stored(tmp_path)
    file, checkpoints = tmp_path / "0-0.draws", Checkpoints(tmp_path)
    np.testing.assert_array_equal(Draws([[checkpoints.recall_draws("0-0", receipts[0][0])]]), WHOLE[:1, :5])
    whole = file.read_bytes()
    for damaged in (bytes([whole[0] ^ 1]) + whole[1:], whole[:-4], b""):
        file.write_bytes(damaged)
        assert checkpoints.recall_draws("0-0", receipts[0][0]) is None
    file.unlink()
    assert checkpoints.recall_draws("0-0", receipts[0][0]) is None
    with pytest.raises(TwoStageError, match="--resume"):
        np.asarray(Draws(chains))
