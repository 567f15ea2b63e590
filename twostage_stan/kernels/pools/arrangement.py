"""One chain's pools, laid out for the scan."""

from typing import NamedTuple

import numpy as np

from twostage_stan.jit import compiled, inner
from twostage_stan.kernels.lanes import LANES, aligned, padded

NEVER = 1e30  # the energy of padding, and of a candidate with no weight


class Overrelaxation(NamedTuple):
    """How each site's visits are to overshoot its conditional mean."""

    axes: np.ndarray  # (site, field) the linear combination that is reflected; never all zero
    refresh: np.ndarray  # (site,) the chance of a plain Gibbs draw instead

    @classmethod
    def none(cls, n_sites: int, n_fields: int) -> "Overrelaxation":
        return cls(np.ones((n_sites, n_fields)), np.ones(n_sites))

    @classmethod
    def along_slowest(cls, covariance: np.ndarray, conditional_precision: np.ndarray) -> "Overrelaxation":
        """The direction in which a site's neighbours hold it tightest, compared with its whole spread."""
        root = np.linalg.cholesky(conditional_precision)
        ratios, directions = np.linalg.eigh(root.mT @ covariance @ root)
        axes = (root @ directions[:, :, -1:])[..., 0]
        return cls(np.ascontiguousarray(axes), np.clip(0.5 / ratios[:, -1] ** 2, 0.01, 0.5))


class Pools(NamedTuple):
    """A site's candidates fill `depth` chunks of LANES slots. Slot order runs down each lane in turn.

    A chunk holds its candidates' energies (minus log weight), then each of their fields less the
    site's origin, so that single precision is ample.
    """

    chunk_starts: np.ndarray  # (site + 1,)
    chunks: np.ndarray  # float32, flat (chunk, 1 + field, lane)
    origin: np.ndarray  # (site, field), padded with zeros
    candidate: np.ndarray  # flat (chunk, lane): each slot's row in `points`
    points: np.ndarray  # float32 (candidate, parameter)
    sizes: np.ndarray  # (site,) 0 for a site without data, which is drawn from its conditional prior
    refresh: np.ndarray  # (site,) see Overrelaxation
    slot: np.ndarray  # (site,) the occupied slot, as chunk * LANES + lane within the site


def arrange(
    points: np.ndarray,
    log_weights: np.ndarray,
    firsts: np.ndarray,
    sizes: np.ndarray,
    overrelaxation: Overrelaxation,
) -> Pools:
    """Site i has the `sizes[i]` candidates from row `firsts[i]`, and occupies the first of them."""
    axes = overrelaxation.axes
    n_sites, n_fields = axes.shape
    chunk_starts = np.concatenate([[0], np.cumsum(-(-sizes // LANES))])
    pools = Pools(
        chunk_starts=chunk_starts,
        chunks=aligned(chunk_starts[-1] * (n_fields + 1) * LANES, np.float32),
        origin=aligned((n_sites, padded(n_fields))),
        candidate=np.zeros(chunk_starts[-1] * LANES, np.int32),
        points=points,
        sizes=sizes,
        refresh=overrelaxation.refresh,
        slot=np.zeros(n_sites, np.int64),
    )
    _fill(pools, log_weights, firsts, axes)
    return pools


@inner
def slot_of_rank(rank: int, depth: int) -> int:
    return rank % depth * LANES + rank // depth


@compiled
def _order(keys: np.ndarray) -> np.ndarray:
    """argsort in about linear time for bell-shaped keys: a counting sort, finished by insertion."""
    size = len(keys)
    centre, spread = keys.mean(), keys.std() + 1e-300
    bins = np.empty(size, np.int64)
    ends = np.zeros(2 * size + 2, np.int64)
    for k in range(size):
        score = (keys[k] - centre) / spread
        bins[k] = int(size * (1 + score / (1 + abs(score))))
        ends[bins[k] + 1] += 1
    ends = np.cumsum(ends)
    order = np.empty(size, np.int64)
    for k in range(size):
        order[ends[bins[k]]] = k
        ends[bins[k]] += 1
    for rank in range(1, size):
        k, place = order[rank], rank
        while place > 0 and keys[order[place - 1]] > keys[k]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k
    return order


@compiled
def _fill(pools: Pools, log_weights: np.ndarray, firsts: np.ndarray, axes: np.ndarray) -> None:
    n_fields = axes.shape[1]
    chunks = pools.chunks.reshape(-1, n_fields + 1, LANES)
    for site in range(len(firsts)):
        first, size, base = firsts[site], pools.sizes[site], pools.chunk_starts[site]
        if size == 0:
            continue
        depth = pools.chunk_starts[site + 1] - base
        keys = np.zeros(size)
        for f in range(n_fields):
            pools.origin[site, f] = pools.points[first, f]
            for k in range(size):
                keys[k] += axes[site, f] * pools.points[first + k, f]
        order = _order(keys)
        best = log_weights[first : first + size].max()
        for rank in range(depth * LANES):
            slot = slot_of_rank(rank, depth)
            chunk, lane = base + slot // LANES, slot % LANES
            row = first + order[min(rank, size - 1)]
            pools.candidate[chunk * LANES + lane] = row
            energy = best - log_weights[row]
            chunks[chunk, 0, lane] = energy if rank < size and energy < NEVER else NEVER
            for f in range(n_fields):
                chunks[chunk, f + 1, lane] = pools.points[row, f] - pools.origin[site, f]
            if row == first and rank < size:
                pools.slot[site] = slot
