"""The pool kernel: draw a fresh pool for every site, weigh it, and sweep it.

Keeping the chain's current point in a pool of candidates, and then choosing by weight, is the embedded
pool of Neal (2003, "Markov chain sampling for non-linear state space models using embedded hidden
Markov models") and the multiple proposals of Tjelmeland (2004). It is exact at any size of pool.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twostage_stan.kernels.pools.archive import Archive
from twostage_stan.kernels.pools.arrangement import Overrelaxation, arrange
from twostage_stan.kernels.pools.candidates import draw_candidates
from twostage_stan.kernels.pools.proposal import Proposal
from twostage_stan.kernels.pools.usage import Usage, measure
from twostage_stan.kernels.ridges import Ridges
from twostage_stan.kernels.sweeps.prior import State
from twostage_stan.kernels.sweeps.visits import Trace, sweep
from twostage_stan.kernels.target import Target


class PoolInfo(NamedTuple):
    trace: Trace
    usage: Usage
    archive: Archive


def weigh(target: Target, points: np.ndarray, log_density: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Log likelihood less `log_density`, which is infinite for a candidate outside the parameters' range."""
    impossible = np.flatnonzero(log_density == np.inf)
    held, points[impossible, 0] = points[impossible, 0], np.nan  # which Stan passes over
    weights = target.likelihood(points, sizes)
    points[impossible, 0] = held
    weights -= log_density
    return weights


@dataclass(frozen=True)
class PoolKernel:
    proposal: Proposal
    overrelaxation: Overrelaxation
    sizes: np.ndarray  # (site,) candidates in a pool
    draws: int  # kept from a pool
    thin: int  # sweeps for each kept draw
    ridges: Ridges | None = None  # along which the pools follow the chain

    def __call__(self, target: Target, state: State, rng: np.random.Generator) -> tuple[State, PoolInfo]:
        proposal, tether, sizes = self.proposal, None, self.sizes
        if self.ridges is not None:
            steps, deviation = self.ridges.record(state.points, rng)
            shift = np.tensordot(steps, self.ridges.directions, axes=1)
            proposal, tether = proposal.shifted(shift), self.ridges.tether(deviation)
        firsts = np.cumsum(sizes) - sizes
        points, log_density = (
            np.empty((sizes.sum(), state.points.shape[1]), np.float32),
            np.empty(sizes.sum()),
        )
        draw_candidates(proposal, state.points, firsts, sizes, rng, points, log_density)
        bare_weights = weigh(target, points, log_density, sizes)
        del log_density
        pools = arrange(
            points, bare_weights + target.log_prior(points, sizes), firsts, sizes, self.overrelaxation
        )
        state = State(state.points.copy(), state.hyper.copy())
        trace = sweep(target.prior, state, pools, rng, draws=self.draws, thin=self.thin, tether=tether)
        return state, PoolInfo(trace, measure(pools, trace), Archive(sizes[None], points, bare_weights))
