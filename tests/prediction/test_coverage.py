"""On simulated panels, 90% intervals for later periods and for new sites cover 85-95%. `-s` prints them."""

import numpy as np
import pytest

import twostage_stan
from twostage_stan.cases import simulated_lattice
from twostage_stan.prediction.forecasting import forecast, predict
from twostage_stan.prediction.scoring import score, scores_of


def coverage(draws, truth):
    draws = np.reshape(np.asarray(draws), (-1, np.size(truth)))
    return scores_of(draws, np.zeros_like(draws), np.ravel(truth))["coverage"].mean()


@pytest.mark.parametrize(("family", "spatial"), [("gamma", "gp"), ("zinb", "icar"), ("probit", "leroux")])
def test_intervals_cover(family, spatial, tmp_path):
    case = simulated_lattice(family, spatial, 289, 46, 3, seed=1)
    frame, panel = case.frame(), case.dataset.panel
    later = frame["time"].isin(panel.times[40:])
    new = (frame["east"] % 2 == 1) & (frame["north"] % 2 == 1)
    run = twostage_stan.fit(
        frame[~later & ~new],
        case.formula,
        family=family,
        spatial=spatial,
        coords=("east", "north"),
        ess=30,
        seed=1,
        out=tmp_path,
        report=False,
        progress=False,
    )
    options, covariates = {"draws": 200, "progress": False}, frame.drop(columns="y")
    ahead = forecast(run, covariates[later & ~new], **options)
    scores = score(run, frame[later & ~new], **options)
    elsewhere = predict(run, covariates[~later & new], **options)

    index = [panel.sites.index(site) for site in elsewhere["site"].values]
    fields = np.concatenate([elsewhere["beta"], elsewhere["rho"].values[..., None]], axis=-1)
    found = {
        "forecast": coverage(ahead["y"], frame["y"][later & ~new]),
        "one step": float(scores["coverage"].sel(ahead="one step").mean()),
        "new fields": coverage(fields, case.truth[index, :5]),
        "new responses": coverage(elsewhere["y"], frame["y"][~later & new]),
    }
    print(family, spatial, {name: f"{value:.1%}" for name, value in found.items()})
    assert all(0.85 <= value <= 0.95 for value in found.values()), found
