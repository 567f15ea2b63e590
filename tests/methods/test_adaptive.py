"""Mending sites and handing over to gradient steps, in whole fits of simulated data."""

import re

import numpy as np
import pandas as pd
import pytest

import twostage_stan
from tests.commands import assert_same_draws, status_of
from twostage_stan.cases import simulated_lattice
from twostage_stan.methods.adaptive import constants, control, shortfall
from twostage_stan.methods.adaptive.tuning import Tuner
from twostage_stan.methods.joint import constants as joint_constants
from twostage_stan.runs.saved import SavedRun

CASE = simulated_lattice("gamma", "icar", 25, 30, 1, seed=3)
EDGES = pd.DataFrame(np.array(CASE.dataset.panel.sites)[CASE.dataset.space.edges], columns=["a", "b"])
FIT = {
    "formula": "y ~ x1",
    "family": "gamma",
    "neighbors": EDGES,
    "report": False,
    "progress": False,
    "seed": 1,
}


def scores(a, b):
    """Of the differences between two runs' means, the hyperparameters' included."""
    one, other = (pd.concat([run.summary, run.hyperparameters]).dropna(subset="mean") for run in (a, b))
    assert list(one["parameter"]) == list(other["parameter"])
    assert np.allclose(one["sd"], other["sd"], rtol=0.4)
    return np.abs(
        (one["mean"].values - other["mean"].values) / np.hypot(one["mcse"].values, other["mcse"].values)
    )


def always_sliding(monkeypatch):
    measure = control.measure_shortfall
    monkeypatch.setattr(control, "measure_shortfall", lambda *args: measure(*args)._replace(sliding=True))


def test_a_site_starved_of_candidates_is_mended_in_place_and_resumed_alike(tmp_path, monkeypatch):
    healthy, opening = twostage_stan.fit(CASE.frame(), out=tmp_path / "healthy", **FIT), Tuner.opening

    def starved(tuner, *arguments):
        tuner.sizes[7] = 2
        return opening(tuner, *arguments)

    monkeypatch.setattr(Tuner, "opening", starved)
    mended = twostage_stan.fit(CASE.frame(), out=tmp_path / "mended", **FIT)
    (kept,) = (one for one in mended.info["sampling"]["rounds"] if one["kept"])
    assert kept["lowest_ess"] < 200 and kept["sites_revisited"] and mended.trustworthy
    assert scores(healthy, mended).max() < 4.5
    saved = SavedRun(mended)
    average = mended.hyperparameters.set_index("parameter").loc["average[gamma]", "mean"]
    assert saved.points[..., 2].mean(dtype=float) == pytest.approx(average, rel=1e-6)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(control._Rounds, "_finish", interrupt)
        twostage_stan.fit(CASE.frame(), out=tmp_path / "resumed", workers=1, **FIT)
    damaged = next((tmp_path / "resumed" / "checkpoints").glob("round-3-*.draws"))
    damaged.write_bytes(bytes(damaged.stat().st_size))
    monkeypatch.setattr("twostage_stan.methods.adaptive.mending._revisit", interrupt)
    twostage_stan.fit(CASE.frame(), out=tmp_path / "resumed", workers=3, resume=True, **FIT)
    assert_same_draws(tmp_path / "resumed", mended)


def test_a_run_whose_pools_are_too_large_to_save_can_be_refitted(tmp_path, monkeypatch):
    monkeypatch.setattr("twostage_stan.methods.adaptive.rounds.MOST_BYTES", 1000)
    run = twostage_stan.fit(CASE.frame(), out=tmp_path / "first", ess=50, **FIT)
    assert SavedRun(run).pools() is None
    assert twostage_stan.refit(run, out=tmp_path / "second", seed=1, report=False, progress=False).trustworthy


@pytest.mark.parametrize("lag", [True, False])
def test_empty_sites_drawn_afterwards_agree_with_empty_sites_swept(tmp_path, monkeypatch, lag):
    frame = CASE.frame()
    frame.loc[frame["site"].isin(CASE.dataset.panel.sites[15:]), "y"] = np.nan
    monkeypatch.setattr(shortfall, "_SLIDING_AVERAGE", 0)
    swept = twostage_stan.fit(frame, out=tmp_path / "swept", lag=lag, ess=200, **FIT)
    always_sliding(monkeypatch)
    drawn = twostage_stan.fit(frame, out=tmp_path / "drawn", lag=lag, ess=200, **FIT)
    assert "fresh pools" in str(swept) and "gradient steps" in str(drawn) and drawn.trustworthy
    assert drawn.info["sampling"]["variables"] == 16 * (3 + lag)
    assert scores(swept, drawn).max() < 4.5


def persistence_always_lags(monkeypatch):
    """And the first stretch of gradient steps is too short to pass."""
    monkeypatch.setattr(joint_constants, "SLIDING", 100)
    monkeypatch.setattr(joint_constants, "FIRST_DRAWS", 0.1)
    monkeypatch.setattr(joint_constants, "LEAST_DRAWS", 20)


def test_shared_terms_turn_to_the_ridge_when_the_persistence_lags(tmp_path, monkeypatch):
    words = FIT | {"formula": "y ~ shared(x1)", "shared": "rho", "ess": 200}
    plain = twostage_stan.fit(CASE.frame(), out=tmp_path / "plain", **words)
    persistence_always_lags(monkeypatch)
    turned = twostage_stan.fit(CASE.frame(), out=tmp_path / "turned", **words)
    assert (
        turned.trustworthy and turned.info["sampling"]["on_ridge"] and not plain.info["sampling"]["on_ridge"]
    )
    assert scores(plain, turned).max() < 4.5


def test_an_effect_of_time_keeps_the_chains_off_the_ridge(tmp_path, monkeypatch):
    persistence_always_lags(monkeypatch)
    run = twostage_stan.fit(CASE.frame(), out=tmp_path, **FIT | {"formula": "y ~ ar1(time)", "ess": 200})
    sampling = run.info["sampling"]
    assert sum("lowest_ess" in window for window in sampling["windows"]) > 1  # so it had the choice
    assert run.trustworthy and not sampling["on_ridge"]


def test_check_tries_sparse_counts_and_expects_longer_if_they_slide(monkeypatch, capsys):
    def seconds():
        assert status_of("check", "--case", "count", "--small", "--seed", 1, "--workers", 1) == 0
        said = capsys.readouterr()
        assert "short trial" in said.err
        number, unit = re.search(r"Expected time: about ([\d.]+) (s|min)", said.out).groups()
        return float(number) * (60 if unit == "min" else 1)

    usual = seconds()
    always_sliding(monkeypatch)
    assert seconds() > 3 * usual
    monkeypatch.setattr(constants, "SPARSE_PRIOR", 0)
    assert seconds() == usual
