"""A revisited site against its conditional posterior by quadrature, in maps that all differ."""

import numpy as np
import pytest
from scipy import special, stats

from twostage_stan.cases import simulated_lattice
from twostage_stan.kernels.pools import revisits
from twostage_stan.kernels.pools.proposal import from_gaussian, roles_in
from twostage_stan.kernels.pools.revisits import Revisit
from twostage_stan.kernels.sweeps.prior import MEAN, VARIANCE, initial_state
from twostage_stan.kernels.sweeps.tether import log_prior
from twostage_stan.kernels.target import Target
from twostage_stan.model import build_model

SITES, N_MAPS, REPEATS = np.array([2, 7]), 3, 1500


def p_values(spatial, size, stuck=False):
    """Of the places of the two sites' draws: the first's in its margin, and the second's given the first."""
    dataset = simulated_lattice("poisson", spatial, 9, 1, 0, seed=1, lag=False).dataset
    priors = {"level": "normal(0, 1)"} if spatial == "icar" else {}
    target, panel = Target(build_model("poisson", dataset, spatial, priors, False), dataset), dataset.panel
    rng, own = np.random.default_rng(2), np.log(panel.y[:, 0] + 0.5) - panel.offset[:, 0]
    widths = 8 / np.sqrt(panel.y[SITES, 0] + 2)
    grids = own[SITES, None] + widths[:, None] * np.linspace(-1, 1, 161)
    pairs = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, 2)
    likelihood = stats.poisson.logpmf(panel.y[SITES, 0], np.exp(pairs + panel.offset[SITES, 0])).sum(axis=1)
    maps, hyper, exact = [], [], []
    for place in np.linspace(0.2, 0.8, N_MAPS):
        state = initial_state(target.prior, own[:, None] + rng.normal(0, 0.2, (9, 1)), place)
        state.hyper[:, VARIANCE], state.hyper[:, MEAN] = place**2, state.hyper[:, MEAN] * (1 + place / 20)
        everywhere = np.tile(state.points, (len(pairs), 1, 1))
        everywhere[:, SITES, 0] = pairs
        exact.append(special.softmax(likelihood + log_prior(target.prior, state, everywhere)))
        drawn = everywhere[rng.choice(len(pairs), REPEATS, p=exact[-1])]
        drawn[:, SITES, 0] += widths / 80 * rng.uniform(-0.5, 0.5, (REPEATS, 2)) + stuck * widths / 4
        maps.append(drawn)
        hyper.append(state.hyper)

    spread = (widths[:, None, None] / 7) ** 2
    proposal = from_gaussian((own[SITES] + widths / 16)[:, None], spread, roles_in(target.model), 1.0)
    revisit, before = (
        Revisit(SITES, proposal, np.array([size, size + 1])),
        np.stack(maps, 1).astype(np.float32),
    )
    after = np.array([revisit(target, block, np.array(hyper), rng)[:, 0] for block in before])
    assert np.mean(after != before[:, :, SITES, 0].mT) > 0.4
    found = []
    for k, density in enumerate(np.reshape(exact, (N_MAPS, 161, 161))):
        cells = ((after[:, :, k] - grids[:, 0]) / (widths / 80) + 0.5).clip(0, 160.999)
        margin = np.interp(cells[:, 0], np.arange(162), np.append(0, density.sum(axis=1).cumsum()))
        given = [
            np.interp(second, np.arange(162), np.append(0, row.cumsum() / row.sum()))
            for row, second in zip(density[cells[:, 0].astype(int)], cells[:, 1], strict=True)
        ]
        found += [stats.kstest(places, "uniform").pvalue for places in (margin, given)]
    return found


@pytest.mark.parametrize("spatial", ["icar", "leroux", "gp"])
def test_a_tiny_pool_keeps_the_posterior(spatial):
    assert min(p_values(spatial, 3)) > 3e-4


def test_a_large_pool_frees_a_site_that_stuck():
    assert min(p_values("icar", 500, stuck=True)) > 3e-4


def test_a_wrong_weight_is_caught(monkeypatch):
    weigh = revisits.weigh
    monkeypatch.setattr(revisits, "weigh", lambda a, b, log_density, c: weigh(a, b, 0 * log_density, c))
    assert min(p_values("icar", 3)) < 1e-6
