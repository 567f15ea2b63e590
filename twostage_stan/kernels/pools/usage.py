"""How stage two used each site's pools."""

from typing import NamedTuple

import numpy as np

from twostage_stan.jit import compiled
from twostage_stan.kernels.lanes import LANES
from twostage_stan.kernels.pools.arrangement import Pools
from twostage_stan.kernels.sweeps.visits import Trace

TAIL = 128


class Usage(NamedTuple):
    """Sums over pools, with a leading site axis."""

    pools: np.ndarray
    candidates: np.ndarray
    concentration: np.ndarray  # of sum(visit share^2)
    acceptance: np.ndarray  # of the share of visits that moved
    staying: np.ndarray  # of the mean conditional probability of the occupied candidate
    largest: np.ndarray  # (site, TAIL) the largest visit shares, each relative to its pool's average

    @property
    def choices(self) -> np.ndarray:
        """How many candidates a visit effectively chose among: with c of them, it stays put once in c."""
        return self.pools / np.maximum(self.staying, 1e-9)

    @property
    def pool_ess(self) -> np.ndarray:
        """1 / sum(visit share^2) over all the pools together."""
        return self.pools**2 / np.maximum(self.concentration, 1e-300)


def combine(parts: list[Usage]) -> Usage:
    largest = parts[0].largest
    for part in parts[1:]:
        both = np.hstack([largest, part.largest])
        both.partition(-TAIL, axis=1)
        largest = both[:, -TAIL:].copy()
    sums = [np.sum(values, axis=0) for values in zip(*(part[:-1] for part in parts), strict=True)]
    return Usage._make([*sums, largest])


@compiled
def _shares(visits: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    concentration, relative = np.zeros(len(sizes)), np.zeros(len(visits), np.float32)
    for site in range(len(sizes)):
        mine = visits[starts[site] : starts[site + 1]]
        unit = 1 / (mine.sum() + 1e-30)
        for k in range(len(mine)):
            concentration[site] += (mine[k] * unit) ** 2
            relative[starts[site] + k] = mine[k] * unit * sizes[site]
    return concentration, relative


def measure(pools: Pools, trace: Trace) -> Usage:
    starts = pools.chunk_starts * LANES
    concentration, relative = _shares(trace.visits, starts, pools.sizes)
    lengths, largest = np.diff(starts), np.zeros((len(pools.sizes), TAIL), np.float32)
    for length in np.unique(lengths[lengths > 0]):
        sites, keep = np.flatnonzero(lengths == length), min(length, TAIL)
        rows = relative[starts[sites, None] + np.arange(length)]
        largest[sites, :keep] = np.partition(rows, -keep, axis=1)[:, -keep:] if length > TAIL else rows
    ones = np.ones(len(pools.sizes))
    return Usage(ones, pools.sizes, concentration, trace.moves, trace.staying, largest)
