"""Integrating out and restoring sites, against the dense normal distribution of the whole map."""

from dataclasses import replace

import numpy as np
import pytest

from twostage_stan.cases import simulated_lattice
from twostage_stan.kernels.joint import condensing
from twostage_stan.kernels.joint.factoring import Joint
from twostage_stan.model import build_model

# Two components with data and gaps, one without data, and an empty island.
EDGES = np.array([[0, 1], [0, 2], [1, 2], [1, 5], [2, 3], [3, 4], [4, 5], [5, 6], [7, 8], [8, 9], [10, 11]])
EMPTY = [2, 3, 6, 8, 10, 11, 12]


@pytest.fixture(scope="module")
def problem():
    dataset = simulated_lattice("poisson", "icar", 13, 6, 0, seed=1, lag=False).dataset
    y = dataset.panel.y.copy()
    y[EMPTY] = np.nan
    dataset = replace(dataset, panel=replace(dataset.panel, y=y), space=replace(dataset.space, edges=EDGES))
    return build_model("poisson", dataset, "icar", {"level": "normal(-1, 0.3)"}, False), dataset


def test_the_condensed_density_is_the_whole_one_with_the_empty_sites_integrated_out(problem, monkeypatch):
    joint, rng = Joint(*problem), np.random.default_rng(0)
    monkeypatch.setattr(condensing, "_LEAST_SHARE", 2)
    whole, condensed = Joint(*problem), joint.condensed
    assert whole.condensed is None and condensed.gone.tolist() == [2, 3, 6, 8]
    free = np.zeros((13, 2))  # the directions that keep the averages
    free[[2, 3, 6]] = [[1, 0], [0, 1], [-1, -1]]
    gaps = []
    for log_variance in (-1.0, 0.2, 1.5):
        v, hyper = rng.normal(-1, 0.5, joint.vector.size), np.array([log_variance])
        maps = condensed.restored(
            np.tile(v[:, None], (40_000, 1, 1)), np.full((40_000, 1), np.exp(hyper / 2)), rng
        )
        np.testing.assert_allclose(maps[:, [2, 3, 6], 0].mean(axis=1), v[2])
        priors, start = whole.priors_at(hyper), maps[0, :, 0]
        precision = free.T @ whole.precision(priors) @ free
        mode = start + free @ np.linalg.solve(precision, free.T @ whole.gradient(start, priors))
        covariance = free @ np.linalg.inv(precision) @ free.T
        np.testing.assert_allclose(maps[..., 0].mean(axis=0), mode, atol=0.025 * covariance.max() ** 0.5)
        np.testing.assert_allclose(np.cov(maps[..., 0].T), covariance, atol=0.035 * covariance.max())
        integral = whole.log_density(mode, priors) - np.linalg.slogdet(precision)[1] / 2
        gaps.append(integral - joint.log_density(v, joint.priors_at(hyper)))
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)
