import numpy as np
import pytest
from scipy import optimize

from tests.site_models import reference_log_lik
from tests.spatial_reference import BROKEN_MAP, covariance, laplacian
from twostage_stan.cases import CASES, load_case, simulated_lattice
from twostage_stan.cases.fields import draw_fields
from twostage_stan.errors import InputError
from twostage_stan.inputs import DataOptions, read_dataset
from twostage_stan.model import FAMILIES, build_model

LAPLACIAN = laplacian(BROKEN_MAP.edges, 8)


@pytest.mark.parametrize(
    ("spatial", "dependence", "expected"),
    [
        ("icar", None, np.linalg.pinv(LAPLACIAN) + np.diag(np.arange(8) == 4)),
        ("leroux", 0.7, np.linalg.inv(0.7 * LAPLACIAN + 0.3 * np.eye(8))),
        ("gp", 0.5, covariance("gp", BROKEN_MAP, 0.5)),
        ("matern52-nearest", 0.5, covariance("matern52", BROKEN_MAP, 0.5)),
        ("exchangeable", None, np.eye(8)),
    ],
)
def test_fields_have_the_covariance_of_their_prior(spatial, dependence, expected):
    fields = draw_fields(spatial, BROKEN_MAP, 8, dependence, 50_000, np.random.default_rng(1))
    np.testing.assert_allclose(np.cov(fields), expected, atol=5 * expected.max() * np.sqrt(2 / 50_000))


def unconstrained(part, value):
    return optimize.brentq(lambda guess: part.constrain(guess) - value, -10, 10)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_has_no_slope_at_the_truth_on_average(family):
    """The score has mean zero only if the simulator and the likelihood are the same model."""
    case = simulated_lattice(family, "icar", 100, 6, 1, seed=2)
    model, panel = build_model(family, case.dataset, "icar"), case.dataset.panel
    scores = []
    for site, truth in enumerate(case.truth):
        point = [
            unconstrained(part, value) for part, value in zip(model.fields + model.extras, truth, strict=True)
        ]
        scores.append(
            optimize.approx_fprime(point, lambda at, i=site: reference_log_lik(model, panel, i, at), 1e-5)
        )
    assert np.all(np.abs(np.mean(scores, axis=0)) < 4 * np.std(scores, axis=0) / np.sqrt(len(scores)))


def test_lattice_takes_overrides():
    case = simulated_lattice("gamma", "gp", 10, 12, 2, 1, levels={"rho": 0.99}, extras={"shape": 3000})
    assert np.tanh(np.arctanh(case.truth[:, 3]).mean()) == pytest.approx(0.99)
    assert set(case.truth[:, 4]) == {3000}
    assert simulated_lattice("poisson", "leroux", 3, 5, 0, 1, lag=False).truth.shape == (3, 1)
    with pytest.raises(InputError, match="'shape'"):
        simulated_lattice("gamma", "gp", 10, 12, 2, 1, extras={"shap": 3})


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_studies_have_the_papers_sizes_and_difficulties(seed):
    count, continuous, binary = (load_case(name, seed=seed) for name in CASES)
    assert count.dataset.panel.y.shape == (227, 1174)
    assert np.mean(np.mean(count.dataset.panel.y == 0, axis=1) > 0.9) > 0.2
    assert continuous.dataset.panel.y.shape == (187, 104)
    assert np.median(continuous.truth[:, 4]) == pytest.approx(0.9, abs=0.02)
    assert binary.dataset.panel.y.shape == (1354, 104)
    spared = ~binary.dataset.panel.y.any(axis=1)
    assert spared[binary.dataset.space.edges].all(axis=1).sum() > 50


@pytest.mark.parametrize("name", CASES)
def test_a_studys_table_reads_back_as_the_same_panel(name):
    case = load_case(name, seed=1, small=True)
    options = DataOptions(exposure="population" if name == "count" else None, coords=("lon", "lat"))
    read = read_dataset(
        case.frame(), case.formula, options, response=FAMILIES[case.family].response, needs=["coords"]
    )
    panel = case.dataset.panel
    assert case.dataset.simulated
    assert case.truth.shape == (
        len(panel.sites),
        len(build_model(case.family, case.dataset, case.spatial).labels),
    )
    assert (read.panel.sites, read.panel.times, read.panel.terms) == (panel.sites, panel.times, panel.terms)
    for part in ("y", "x", "offset"):
        np.testing.assert_allclose(getattr(read.panel, part), getattr(panel, part), atol=1e-9)
    np.testing.assert_allclose(read.space.coords, case.dataset.space.coords)


def test_the_seed_decides_the_data():
    first, again, other = (load_case("binary", seed=seed, small=True).dataset.panel.y for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
