import json
from dataclasses import replace

import numpy as np
import pytest

from tests.site_models import simulated_panel
from twostage_stan.errors import InputError
from twostage_stan.inputs.dataset import Dataset, Space
from twostage_stan.model import FAMILIES, build_model, model_from_json, model_to_json

LINE = Space(edges=np.array([[0, 1], [1, 2], [2, 3]]), coords=np.array([[0.0, 0], [2, 0], [5, 0], [10, 0]]))


def build(family="zinb", spatial="icar", priors=None, **options):
    return build_model(family, Dataset(simulated_panel(family), LINE), spatial, priors, **options)


def column(model, role):
    return [str(getattr(field, role)) for field in model.fields]


def test_count_defaults_centre_the_intercept_on_the_overall_rate():
    model, panel = build(), simulated_panel("zinb")
    centre = np.log((np.nansum(panel.y) + 0.5) / np.exp(panel.offset[panel.observed]).sum())
    assert model.labels == (
        "beta[Intercept]",
        "beta[rain]",
        "beta[temp]",
        "rho",
        "dispersion",
        "zero_inflation",
    )
    assert model.fields[0].stage_one.parameters == pytest.approx((centre, 5))
    assert model.fields[0].level.parameters == pytest.approx((centre, 10))
    assert column(model, "stage_one")[1:] == ["normal(0, 2)", "normal(0, 2)", "logistic(0, 0.5)"]
    assert column(model, "variance") == ["inverse_gamma(0.5, 0.5)"] * 4
    assert [str(extra.prior) for extra in model.extras] == ["gamma(2, 2)", "uniform(0, 1)"]


def test_gamma_defaults_under_a_gaussian_process():
    model = build("gamma", "gp")
    assert column(model, "stage_one") == column(model, "mean") == ["normal(0, 10)"] * 4
    assert column(model, "variance") == ["inverse_gamma(2, 1)"] * 4
    assert model.fields[1].dependence.parameters == pytest.approx((0.01 / 10, 10 / 2))


@pytest.mark.parametrize(("family", "lowest"), [("probit", 0), ("gamma", -1)])
def test_the_level_prior_makes_rho_uniform(family, lowest):
    field = build(family).fields[-1]
    gamma = np.random.default_rng(0).logistic(*field.level.parameters, 100_000)
    quartiles = np.quantile(field.constrain(gamma), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(quartiles, np.linspace(lowest, 1, 5)[1:4], atol=0.01)


def test_gaussian_defaults_follow_the_units_of_the_response():
    panel = simulated_panel("gaussian")
    small, large = (
        build_model("gaussian", Dataset(replace(panel, y=y), LINE), "gp") for y in (panel.y, 1000 * panel.y)
    )
    for role, growth in [("stage_one", 1e3), ("mean", 1e3), ("variance", [1, 1e6])]:
        expected = np.multiply(getattr(small.fields[0], role).parameters, growth)
        np.testing.assert_allclose(getattr(large.fields[0], role).parameters, expected)
    assert large.fields[-1] == small.fields[-1]


def test_a_prior_for_one_field_outranks_one_for_all():
    priors = {"sd[rain]": "half_normal(1)", "variance": "inverse_gamma(3, 1)", "level[rho]": "flat"}
    model = build(priors=priors | {"intercept": "normal(-9, 1)", "dispersion": "lognormal(0, 1)"})
    assert column(model, "variance") == [
        "inverse_gamma(3, 1)",
        "half_normal(1)",
        *["inverse_gamma(3, 1)"] * 2,
    ]
    assert column(model, "level") == ["normal(-9, 10)", "normal(0, 10)", "normal(0, 10)", "flat"]
    assert str(model.extras[0].prior) == "lognormal(0, 1)"


def test_each_field_can_have_its_own_spatial_prior():
    model = build(
        spatial={"rain": "gp", "rho": "leroux", "default": "icar"}, priors={"lambda": "uniform(0.5, 1)"}
    )
    assert column(model, "spatial") == ["icar", "gp", "icar", "leroux"]
    assert str(model.fields[-1].dependence) == "uniform(0.5, 1)"


def test_without_a_lag_there_is_no_rho():
    assert build("ordinal", lag=False).labels[2:] == ("beta[temp]", "width_1", "width_2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"varaince": "inverse_gamma(1, 1)"}}, "Did you mean 'variance'"),
        ({"priors": {"variance[rian]": "inverse_gamma(1, 1)"}}, "Did you mean 'rain'"),
        ({"priors": {"shape": "gamma(1, 1)"}}, "cannot set 'shape'"),
        ({"priors": {"decay": "uniform(1, 2)"}}, "applies to nothing"),
        ({"priors": {"level": "flat"}, "spatial": "gp"}, "applies to nothing"),
        ({"priors": {"gamma": "normal(0, 1)"}, "lag": False}, "applies to nothing"),
        ({"priors": {"slope[rain]": "normal(0, 1)"}}, "per field"),
        ({"priors": {"slope": "flat"}}, "Use normal or logistic"),
        ({"priors": {"sd": "exponential(1)", "variance": "inverse_gamma(1, 1)"}}, "Keep one"),
        ({"priors": {"decay": "uniform(0, 2)"}, "spatial": "gp"}, "above 0"),
        ({"priors": {"zero_inflation": "uniform(0, 0.5)"}}, "a beta"),
        ({"spatial": {"rain": "gp"}}, "no prior for beta.Intercept."),
        ({"spatial": {"rainn": "gp", "default": "icar"}}, "Did you mean 'rain'"),
    ],
)
def test_a_choice_that_cannot_apply_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("family", "spatial", "message"),
    [
        ("zimb", "icar", "Did you mean 'zinb'"),
        ("zinb", "icar", "--neighbors"),
        ("zinb", "gp", "--coords"),
        ("gamma", "exchangeable", "--exposure is for counts"),
    ],
)
def test_a_model_that_the_data_cannot_serve_is_refused(family, spatial, message):
    with pytest.raises(InputError, match=message):
        build_model(family, Dataset(simulated_panel("zinb"), Space()), spatial)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_survives_json(family):
    model = build(family, {"rain": "gp", "default": "icar"}, {"level[temp]": "flat"})
    assert model_from_json(json.loads(json.dumps(model_to_json(model)))) == model
