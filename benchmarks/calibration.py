"""Simulation-based calibration of the adaptive method, on simulated data.

    python -m benchmarks.calibration [--family zinb] [--datasets 200] [--wrong-weight]

Parameters are drawn from the prior, data from the parameters, and the posterior is sampled. If the sampler
is right, each true value's rank among the draws is uniform (Talts et al. 2018). Half the data sets have an
ICAR prior, on a map with an island, and half a GP. Exits with 1 if the ranks are not uniform, or with
--wrong-weight, if they are.
"""

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

from twostage_stan.cases import simulate_response
from twostage_stan.inputs import Dataset, Panel, Space
from twostage_stan.kernels.pools import step
from twostage_stan.methods.adaptive.control import run_adaptive
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.settings import Settings
from twostage_stan.model import Distribution, Model, build_model
from twostage_stan.model.parameters import Field
from twostage_stan.parallel.executor import open_executor

N_SITES, N_PERIODS, N_RANKED, N_BINS, LEVEL = 6, 20, 19, 10, 0.01
EDGES = np.array([[0, 1], [0, 2], [1, 2], [2, 3], [3, 4]])  # site 5 is an island
PRIORS = {
    "icar": {"level": "normal(0.2, 0.4)", "level[gamma]": "logistic(0.2, 0.2)"},
    "gp": {"mean": "normal(0.2, 0.4)", "decay": "uniform(0.2, 2)"},
    "zinb": {"dispersion": "gamma(6, 2)", "zero_inflation": "beta(2, 6)"},
    "gamma": {"shape": "gamma(6, 1)"},
    "probit": {},
}
TIGHT = {"intercept": "normal(0.5, 0.5)", "slope": "normal(0, 0.5)", "gamma": "normal(0, 0.3)"}


def draw(prior: Distribution, rng: np.random.Generator, size: int | None = None) -> Any:
    a, b = prior.parameters
    if prior.name == "inverse_gamma":
        return b / rng.gamma(a, size=size)
    return getattr(rng, prior.name)(a, 1 / b if prior.name == "gamma" else b, size)


def draw_field(field: Field, space: Space, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, float]]:
    hyper = {"variance": draw(field.variance, rng)}
    if field.spatial == "gp":
        assert field.dependence is not None and space.coords is not None
        hyper |= {"mean": draw(field.mean, rng), "decay": draw(field.dependence, rng)}
        distance = np.linalg.norm(space.coords[:, None] - space.coords, axis=2)
        covariance = hyper["variance"] * np.exp(-hyper["decay"] * distance)
        return rng.multivariate_normal(np.full(N_SITES, hyper["mean"]), covariance), hyper
    incidence = np.eye(N_SITES - 1)[EDGES[:, 0]] - np.eye(N_SITES - 1)[EDGES[:, 1]]
    linked = np.linalg.pinv(incidence) @ rng.normal(0, np.sqrt(hyper["variance"]), len(EDGES))
    return np.append(linked + draw(field.level, rng), draw(field.stage_one, rng)), hyper


def simulate(
    family: str, spatial: str, rng: np.random.Generator
) -> tuple[Model, Dataset, np.ndarray, dict[str, float]]:
    shape = (N_SITES, N_PERIODS)
    x = np.stack([np.ones(shape), rng.normal(size=shape)], axis=2)
    names = [tuple(map(str, range(size))) for size in shape]
    panel = Panel(names[0], names[1], "y", ("Intercept", "x"), np.ones(shape), x, np.zeros(shape))
    dataset = Dataset(panel, Space(EDGES, rng.uniform(0, 3, (N_SITES, 2))), simulated=True)
    model = build_model(
        family,
        dataset,
        spatial,
        TIGHT | {"variance": "inverse_gamma(6, 0.6)"} | PRIORS[spatial] | PRIORS[family],
    )
    drawn = [draw_field(field, dataset.space, rng) for field in model.fields]
    fields = np.column_stack([values for values, _ in drawn])
    extras = np.array([draw(extra.prior, rng, N_SITES) for extra in model.extras]).reshape(-1, N_SITES).T
    y = simulate_response(family, fields, extras, x, panel.offset, rng)
    truth = np.column_stack(
        [fields, *(extra.unconstrain(extras[:, j]) for j, extra in enumerate(model.extras))]
    )
    hyper = {
        f"{role}[{field.name}]": value
        for field, (_, roles) in zip(model.fields, drawn, strict=True)
        for role, value in roles.items()
    }
    return model, replace(dataset, panel=replace(panel, y=y)), truth, hyper


def ranks(family: str, number: int, seed: int, executor: Any) -> tuple[dict[str, int], bool]:
    rng = np.random.default_rng([seed, number])
    model, dataset, truth, true_hyper = simulate(family, ("icar", "gp")[number % 2], rng)
    problem = Problem(model, dataset, executor, seed=int(rng.integers(2**31)))
    outcome = run_adaptive(problem, Settings(ess=50, chains=2))
    points = np.concatenate(np.asarray(outcome.points))
    chosen = np.linspace(0, len(points) - 1, N_RANKED).astype(int)
    maps = np.concatenate([truth[None], points[chosen]])

    values = {
        name: np.append(value, outcome.hyper[name].ravel()[chosen]) for name, value in true_hyper.items()
    }
    for j, label in enumerate(model.labels):
        values |= {f"{label} at site {site}": maps[:, site, j] for site in (2, 5)}
        values[f"average {label}"] = maps[:, :, j].mean(axis=1)
    # A rank that depends on the data catches a sampler that merely returns the prior.
    likelihood = problem.likelihood(
        np.moveaxis(maps, 0, 1).reshape(-1, truth.shape[1]), np.full(N_SITES, len(maps))
    )
    values["log likelihood"] = likelihood.reshape(N_SITES, -1).sum(axis=0)
    return {
        name: int((series[1:] < series[0]).sum()) for name, series in values.items()
    }, not outcome.findings


@contextmanager
def wrong_weight() -> Iterator[None]:
    """Divide by the square root of the density that candidates are drawn from, not by the density."""
    honest = step.draw_candidates

    def dishonest(
        proposal: Any, current: Any, firsts: Any, sizes: Any, rng: Any, points: Any, log_density: Any
    ) -> None:
        honest(proposal, current, firsts, sizes, rng, points, log_density)
        log_density *= 0.5

    with mock.patch.object(step, "draw_candidates", dishonest):
        yield


def is_uniform(family: str, n_datasets: int, seed: int) -> bool:
    with open_executor(1) as executor:
        results = [ranks(family, number, seed, executor) for number in range(n_datasets)]
    return report_uniformity(family, results)


def report_uniformity(title: str, results: list[tuple[dict[str, int], bool]]) -> bool:
    """Of each data set's ranks, with whether its diagnostics passed."""
    p_values = {}
    for name in {name: None for found, _ in results for name in found}:
        seen = np.array([found[name] for found, _ in results if name in found])
        p_values[name] = stats.chisquare(
            np.bincount(seen * N_BINS // (N_RANKED + 1), minlength=N_BINS)
        ).pvalue
    worst = min(p_values, key=p_values.__getitem__)
    uniform = p_values[worst] > LEVEL / len(p_values)
    print(
        f"{title}: {'uniform' if uniform else 'NOT uniform'}. {len(results)} simulated data sets, "
        f"{sum(passed for _, passed in results)} with diagnostics passed; "
        f"smallest of {len(p_values)} p-values {p_values[worst]:.2g} ({worst}), "
        f"limit {LEVEL / len(p_values):.2g}",
        flush=True,
    )
    return uniform


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--family", nargs="+", default=["zinb", "gamma", "probit"], choices=["zinb", "gamma", "probit"]
    )
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--wrong-weight", action="store_true")
    arguments = parser.parse_args()
    with wrong_weight() if arguments.wrong_weight else nullcontext():
        verdicts = [is_uniform(family, arguments.datasets, arguments.seed) for family in arguments.family]
    return int(any(uniform == arguments.wrong_weight for uniform in verdicts))


if __name__ == "__main__":
    sys.exit(main())
