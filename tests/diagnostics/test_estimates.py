"""The error that is reported at a few sticky sites among many, against its closed form."""

import numpy as np
import pytest

from twostage_stan.cases import simulated_lattice
from twostage_stan.diagnostics.estimates import pool_moments
from twostage_stan.kernels.target import Target
from twostage_stan.methods.fixed_pools.resampling import _estimates
from twostage_stan.model import build_model

N_SITES, N_CHAINS = 3000, 4
STICKY = np.arange(N_SITES) < 40


@pytest.fixture(scope="module")
def target():
    dataset = simulated_lattice("poisson", "exchangeable", N_SITES, 1, 0, seed=1, lag=False).dataset
    return Target(build_model("poisson", dataset, "exchangeable", lag=False), dataset)


def assert_near_the_truth(ratios):
    """`ratios` is (repeat, site): the reported variance over the true one."""
    assert 0.95 < np.mean(ratios, axis=0)[~STICKY].mean() < 1.35
    assert 0.7 < np.mean(ratios, axis=0)[STICKY].mean() < 1.35


@pytest.mark.parametrize(("sd", "memory"), [(0.3, 0.8), (0.3, 0.5), (1.0, 0.8)])
def test_with_fresh_pools(target, sd, memory):
    """Each pool shifts its draws. At a sticky site the shift is larger, and later pools inherit some."""
    rng, n_pools, block = np.random.default_rng(1), 8, 32
    lags = np.abs(np.subtract.outer(np.arange(n_pools), np.arange(n_pools)))
    covariance = np.where(STICKY[:, None, None], sd**2 * memory**lags, 0.15**2 * np.eye(n_pools))
    exact, ratios = (1 / (n_pools * block) + covariance.mean(axis=(1, 2))) / N_CHAINS, []
    for _ in range(5):
        shifts = (np.linalg.cholesky(covariance) @ rng.normal(size=(N_SITES, n_pools, N_CHAINS))).T
        points = shifts.repeat(block, axis=1) + rng.normal(size=(N_CHAINS, n_pools * block, N_SITES))
        ratios.append(
            pool_moments(target, points[..., None], block).estimates(target).mcse[:, 0] ** 2 / exact
        )
    assert_near_the_truth(ratios)


@pytest.mark.parametrize("times", [10, 30])
def test_with_fixed_pools(target, times):
    """Each chain's pools shift all its draws. A sticky site has so many `times` the usual variance."""
    rng, n_draws, ratios = np.random.default_rng(2), 100, []
    exact = np.where(STICKY, times, 1) * 2 / (N_CHAINS * n_draws)
    for _ in range(10):
        shifts = rng.normal(0, np.sqrt(N_CHAINS * exact - 1 / n_draws), (N_CHAINS, 1, N_SITES))
        points = shifts + rng.normal(size=(N_CHAINS, n_draws, N_SITES))
        found = _estimates(target, points[..., None], pool_ess=np.full(N_SITES, N_CHAINS * n_draws))
        ratios.append(found.mcse[:, 0] ** 2 / exact)
    assert_near_the_truth(ratios)
