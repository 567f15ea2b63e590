"""Order and names change nothing, and damage is either read or refused in words."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.panels import GRAPH, ROOK, SITES, assert_same, links, make_frame, make_map, read, written
from tests.inputs.test_neighbors import LABELLED, NUMBERED, ORDER
from twostage_stan.errors import InputError
from twostage_stan.inputs import describe

FRAME = make_frame().assign(soil=["clay", "sand", "loam", "sand"] * 15).drop([7, 31])
FORMULA = "y ~ log(rain) * temp + lag(temp) + soil"
SEEDS = st.integers(0, 2**32 - 1)
IDS = st.lists(
    st.text("abz019 é/\"',;.#-", min_size=1, max_size=5).map("s{}x".format),
    min_size=6,
    max_size=6,
    unique_by=lambda text: tuple(text.split()),
)


def spaces(rng, names):
    edges = pd.DataFrame(rng.permuted(rng.permutation(ROOK), axis=1), columns=["from", "to"])
    return [
        {"neighbors": edges.map(names.get)},
        {"geometry": make_map([names[site] for site in SITES]).sample(frac=1, random_state=rng)},
        {"coords": ("lon", "lat")},
        {"coords": ("lon", "lat"), "nearest": 1},
    ]


@given(SEEDS, st.integers(0, 3))
def test_the_order_of_rows_columns_and_graph_changes_nothing(seed, kind):
    rng, names = np.random.default_rng(seed), dict(zip(SITES, SITES, strict=True))
    shuffled = FRAME.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    found = read(shuffled, FORMULA, needs=GRAPH, exposure="population", **spaces(rng, names)[kind])
    expected = read(FRAME, FORMULA, needs=GRAPH, exposure="population", **spaces(rng, names)[kind])
    assert_same(found, expected)
    assert found.notices == expected.notices


@given(SEEDS, st.integers(0, 3), IDS)
def test_renaming_sites_only_permutes_them(tmp_path_factory, seed, kind, ids):
    rng, names = np.random.default_rng(seed), dict(zip(SITES, ids, strict=True))
    path = tmp_path_factory.getbasetemp() / "renamed.csv"
    FRAME.assign(site=FRAME.site.map(names)).to_csv(path, index=False)
    found = read(path, FORMULA, needs=GRAPH, **spaces(rng, names)[kind])
    expected = read(FRAME, FORMULA, needs=GRAPH, **spaces(rng, dict(zip(SITES, SITES, strict=True)))[kind])
    order = [found.panel.sites.index(site) for site in ids]
    np.testing.assert_array_equal(found.panel.y[order], expected.panel.y)
    np.testing.assert_array_equal(found.panel.x[order], expected.panel.x)
    assert links(found) == sorted(tuple(sorted((names[a], names[b]))) for a, b in links(expected))


def damaged(content, rng):
    data = bytearray(content.encode())
    scraps = [
        b"",
        b"\n",
        b",",
        b" ",
        b'"',
        b"-",
        b"0",
        b"9" * 30,
        b"\xff",
        b"\xc2\xb2",
        b"NA",
        b".",
        b"(",
        b"\t",
        b";",
    ]
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        length = rng.choice([0, 1, 1, 1, 4, 30, len(data)])
        data[at : at + length] = scraps[rng.integers(len(scraps))]
    return bytes(data)


def outcome(*arguments, **options):
    """Whether the input was read, after checking that either the result or the refusal is sound."""
    try:
        found = read(*arguments, **options)
    except InputError as error:
        assert 20 < len(str(error)) < 2000
        return False
    panel, edges = found.panel, found.space.edges
    assert np.isfinite(panel.x[panel.observed]).all()
    assert np.isfinite(panel.offset[panel.observed]).all()
    assert edges is None or ((edges[:, 0] < edges[:, 1]).all() and edges.max() < len(panel.sites))
    return bool(describe(found))


@pytest.mark.parametrize("name", LABELLED | NUMBERED)
def test_a_damaged_graph_is_read_or_refused(tmp_path, name):
    rng, content = np.random.default_rng(0), (LABELLED | NUMBERED)[name]
    options = {"needs": GRAPH, "graph_ids": ORDER if name in NUMBERED else None}
    paths = (written(tmp_path, name, damaged(content, rng)) for _ in range(25))
    assert not all([outcome(FRAME, "y ~ 1", neighbors=path, **options) for path in paths])


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}])
def test_a_damaged_panel_is_read_or_refused(tmp_path, style):
    rng, content = np.random.default_rng(0), FRAME[:20].to_csv(index=False, **style)
    paths = (written(tmp_path, "panel.csv", damaged(content, rng)) for _ in range(100))
    assert {outcome(path, exposure="population", coords=("lon", "lat")) for path in paths} == {True, False}


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(
            [*"+-*:/^()~,.`'|{}012 ", "rain", "temp", "soil", "log(", "lag(", "C(", "I(", "harmonics("]
        ),
        max_size=8,
    )
)
def test_any_formula_is_read_or_refused(pieces):
    outcome(FRAME, "y ~ rain" + "".join(pieces))
