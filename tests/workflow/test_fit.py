import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twostage_stan
from twostage_stan.cases import simulated_lattice
from twostage_stan.methods.adaptive import control as adaptive

QUIET = {"report": False, "progress": False}


def assert_agree(a, b):
    comparison = twostage_stan.compare(a, b)
    assert np.sqrt((comparison.sites["z"] ** 2).mean()) < 1.5
    assert comparison.sites["sd_ratio"].median() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("case", ["count", "continuous", "binary"])
def test_small_cases_pass_and_recover_the_simulated_truth(small_run, case):
    run = small_run(case)
    assert run.trustworthy and "simulated" in str(run)
    assert "method adaptive (fresh pools)," in str(run)
    assert list(run.summary) == [
        "site",
        "parameter",
        "mean",
        "sd",
        "q5",
        "q50",
        "q95",
        "mcse",
        "ess",
        "r_hat",
    ]
    assert run.info["diagnostics"]["coverage_of_simulated_truth"] > 0.75
    beta = run.posterior["beta"]
    assert beta.dims == ("chain", "draw", "site", "term")
    intercepts = run.summary.query("parameter == 'beta[Intercept]'")
    draws = beta.sel(term="Intercept").astype(float)
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), intercepts["mean"], rtol=1e-6)
    np.testing.assert_allclose(draws.quantile(0.05, ["chain", "draw"]), intercepts["q5"], rtol=1e-6)


@pytest.mark.parametrize("way", ["pools", "ridge moves", "ridge flights", "paper"])
def test_two_sites_match_quadrature(tmp_path, monkeypatch, way):
    """A pinned shape leaves a posterior of two intercepts and two gammas."""
    method = "paper" if way == "paper" else "adaptive"
    if way.startswith("ridge"):
        measure, pretences = (
            adaptive.measure_shortfall,
            iter([{"sliding": True, "ratio": 2, "overall_ratio": 2}]),
        )
        monkeypatch.setattr(
            adaptive, "measure_shortfall", lambda *args: measure(*args)._replace(**next(pretences, {}))
        )
    if way == "ridge moves":
        monkeypatch.setattr(adaptive.tune, "SPARSE_PRIOR", 0)
    y, shape = np.array([[0.7, 1.1, 0.9], [2.0, 3.1, 1.4]]), 6
    frame = pd.DataFrame({"site": np.repeat(["a", "b"], 3), "time": [1, 2, 3] * 2, "y": y.ravel()})
    priors = {"shape": "gamma(60000, 10000)", "variance": "inverse_gamma(3, 0.5)", "level": "normal(0, 0.6)"}
    priors |= {"intercept": "normal(0, 1.5)", "gamma": "normal(0, 0.8)"}
    edges = pd.DataFrame({"a": ["a"], "b": ["b"]})
    run = twostage_stan.fit(
        frame,
        "y ~ 1",
        family="gamma",
        neighbors=edges,
        priors=priors,
        method=method,
        draws=4000 if method == "paper" else None,
        seed=1,
        out=tmp_path,
        **QUIET,
    )

    assert way != "ridge moves" or run.info["sampling"]["rounds"][-1]["joint_modes"] > 0
    assert ("gradient steps" in str(run)) == (way == "ridge flights")
    grid = np.linspace(-3, 3.5, 131)
    beta, rho = grid[:, None], np.tanh(grid)
    likelihoods = []
    for series in y:
        means = np.exp([beta + 0 * rho, *(beta + rho * (np.log(before) - beta) for before in series[:-1])])
        likelihoods.append(stats.gamma.pdf(series[:, None, None], shape, scale=means / shape).prod(axis=0))
    # With the variance integrated out, a field's difference between the sites is Student-t.
    pair = stats.t.pdf(beta - grid, 6, scale=np.sqrt(0.5 / 3)) * stats.norm.pdf((beta + grid) / 2, 0, 0.6)
    for site, mine, other in (("a", *likelihoods), ("b", *likelihoods[::-1])):
        density = mine * (pair @ other @ pair)
        for name, values in (("beta[Intercept]", beta), ("rho", rho)):
            mean = (density * values).sum() / density.sum()
            sd = np.sqrt((density * (values - mean) ** 2).sum() / density.sum())
            found = run.summary.set_index(["site", "parameter"]).loc[site, name]
            assert found["mean"] == pytest.approx(mean, abs=4 * found["mcse"])
            assert found["mcse"] < 0.06 * sd
            assert found["sd"] == pytest.approx(sd, rel=0.08)


@pytest.mark.parametrize(("family", "method"), [("zinb", "single-stage"), ("gamma", "paper")])
def test_methods_agree_with_gaps_islands_components_and_empty_sites(tmp_path, family, method):
    frame = simulated_lattice(family, "icar", 9, 150, 1, seed=2).frame()
    frame.loc[(frame.index % 11 == 3) | (frame["site"] == "s2"), "y"] = np.nan
    pairs = [(1, 2), (2, 3), (1, 3), (3, 4), (5, 6), (6, 7), (7, 8)]  # s9 is an island, and s2 has no data
    edges = pd.DataFrame([(f"s{a}", f"s{b}") for a, b in pairs], columns=["a", "b"])
    common = {
        "family": family,
        "neighbors": edges,
        "priors": {"variance": "inverse_gamma(4, 1)"},
        "seed": 1,
        **QUIET,
    }
    run = twostage_stan.fit(frame, "y ~ x1", out=tmp_path / "adaptive", **common)
    assert run.trustworthy
    empty = run.summary.query("site == 's2'")
    assert list(empty["mean"].isna()) == [False] * 3 + [True] * (len(empty) - 3)
    assert list(run.diagnostics.query("mainly_neighbours")["site"]) == ["s2"]
    assert_agree(run, twostage_stan.fit(frame, "y ~ x1", method=method, out=tmp_path / method, **common))


def test_the_published_method_owns_up_where_neighbours_decide(tmp_path):
    frame = simulated_lattice("gamma", "icar", 9, 8, 2, seed=3).frame()
    priors = {"variance": "inverse_gamma(50, 0.2)"}
    run = twostage_stan.fit(
        frame,
        "y ~ x1 + x2",
        family="gamma",
        coords=("east", "north"),
        priors=priors,
        method="paper",
        draws=300,
        seed=1,
        out=tmp_path,
        **QUIET,
    )
    assert not run.trustworthy
    assert "FAILED" in str(run) and "--method adaptive" in str(run)
    assert run.diagnostics["failed"].str.contains("ess").all()


def test_a_spent_budget_still_writes_results_and_names_the_remedy(tmp_path):
    priors = {"variance": "inverse_gamma(1000, 0.001)"}  # all but one coefficient for all sites
    run = twostage_stan.fit(
        case="continuous",
        small=True,
        spatial="icar",
        priors=priors,
        budget=1e-6,
        seed=1,
        out=tmp_path,
        **QUIET,
    )
    assert not run.trustworthy and "--budget" in str(run)
    named = json.loads((tmp_path / "run.json").read_text())["diagnostics"]["findings"][0]["sites"]
    precision = run.summary["sd"] / run.summary["mcse"]  # the column ess is rounded, and so has ties
    assert named[0] == run.summary.loc[precision.idxmin(), "site"]


@pytest.mark.parametrize(
    ("family", "sd", "options"),
    [
        ("gamma", 1e-6, {"ess": 30}),
        ("gamma", 1e-6, {"method": "paper", "draws": 40, "warmup": 100}),
        ("zinb", 1e-8, {"method": "single-stage", "draws": 20, "warmup": 100}),  # its draws have nine digits
    ],
    ids=["adaptive", "paper", "single-stage"],
)
def test_every_method_sees_too_many_digits_and_does_not_ask_for_more_work(tmp_path, family, sd, options):
    frame = simulated_lattice(family, "icar", 3, 12, 0, seed=1).frame()
    edges, priors = pd.DataFrame({"a": ["s1"], "b": ["s2"]}), {"intercept": f"normal(2, {sd})"}
    run = twostage_stan.fit(
        frame,
        "y ~ 1",
        family=family,
        neighbors=edges,
        priors=priors,
        chains=2,
        seed=1,
        out=tmp_path,
        **options,
        **QUIET,
    )
    diagnostics = run.info["diagnostics"]
    assert "precision" in run.diagnostics.set_index("site")["failed"]["s3"]  # the island has that prior
    assert not run.trustworthy and diagnostics["remedy"] == "Centre the response and the covariates."
    assert f"method {options.get('method', 'adaptive (fresh pools)')}," in str(run)


def test_a_script_without_a_main_guard_in_an_awkward_folder(tmp_path):
    folder = tmp_path / "données d'été"
    folder.mkdir()
    (folder / "script.py").write_text(
        "import twostage_stan\n"
        "from twostage_stan.cases import simulated_lattice\n"
        "frame = simulated_lattice('gamma', 'icar', 4, 40, 1, seed=1).frame()\n"
        "twostage_stan.fit(frame, 'y ~ x1', family='gamma', coords=('east', 'north'), method='paper',\n"
        "                  draws=100, workers=2, report=False)\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=folder, check=True, capture_output=True)
    (run,) = (folder / "runs").iterdir()
    assert len(twostage_stan.load(run).summary) == 16


def test_a_misspelt_option_is_named():
    with pytest.raises(twostage_stan.InputError, match="Did you mean 'neighbors'"):
        twostage_stan.fit("panel.csv", "y ~ x", neighbours="edges.csv")


def test_a_dominant_hyperprior_is_pointed_out_and_a_gentle_one_is_not(small_run, tmp_path):
    def warnings(run):
        return [note for note in run.info["diagnostics"]["notes"] if "hyperprior dominates" in note]

    (note,) = warnings(small_run("continuous"))
    assert "beta[pevap]" in note
    frame = simulated_lattice(
        "gamma", "icar", 49, 60, 1, seed=1, variances={"beta[x1]": 0.5, "rho": 0.5}
    ).frame()
    assert not warnings(
        twostage_stan.fit(
            frame, "y ~ x1", family="gamma", coords=("east", "north"), ess=30, seed=1, out=tmp_path, **QUIET
        )
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ({"quiet": True}, "progress=False"),
        ({"priors": "sd=half_normal(1)"}, "must be a mapping"),
        ({"spatial": ["icar", "gp"]}, "must be a name"),
        ({"data": pd.DataFrame()}, "path of the paper's file"),
    ],
)
def test_python_words_of_the_wrong_form_are_bad_input(words, message):
    with pytest.raises(twostage_stan.InputError, match=message):
        twostage_stan.fit(case="binary", **words)
