"""Going back over finished draws to move a few sites again, with the rest of each map held.

A Gibbs step takes a draw of the posterior to another draw of the posterior, whenever it is made. So a site
that stuck can be mended without running the whole map any longer. Its pool is a large set of independent
candidates, which many draws share, together with the site's own point in the draw at hand. That is one step
of iterated importance resampling (Andrieu, Lee and Vihola 2018), which is exact at any size of pool.
"""

from dataclasses import dataclass

import numpy as np

from twostage_stan.jit import inner
from twostage_stan.kernels.lanes import DOUBLE_LANES, LANES, load, store
from twostage_stan.kernels.pools.arrangement import Overrelaxation, Pools, arrange
from twostage_stan.kernels.pools.proposal import Proposal
from twostage_stan.kernels.pools.step import weigh
from twostage_stan.kernels.pools.transport import ONES, SPARE_ROWS, locate, place
from twostage_stan.kernels.sweeps.conditionals import Cache, condition, empty_cache
from twostage_stan.kernels.sweeps.factors import adopt, interpolate
from twostage_stan.kernels.sweeps.prior import DEPENDENCE, MEAN, VARIANCE, Prior
from twostage_stan.kernels.sweeps.tether import Tether
from twostage_stan.kernels.sweeps.visits import SCAN, Scratch, Trace, scratch_for, visit
from twostage_stan.kernels.target import Target

SWEEPS = 2  # so that neighbours that stuck together can both let go


@dataclass(frozen=True)
class Revisit:
    sites: np.ndarray
    proposal: Proposal  # of those sites alone
    sizes: np.ndarray  # of their pools

    def __call__(
        self, target: Target, maps: np.ndarray, hyper: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The sites' new (site, parameter, draw) values in (draw, site, parameter) `maps`, from one pool."""
        (n_draws, n_sites, n), sites = maps.shape, self.sites
        counts, firsts, sizes = np.zeros((3, n_sites), np.int64)
        counts[sites], sizes[sites] = n_draws + self.sizes, 1 + self.sizes
        starts = np.cumsum(counts[sites]) - counts[sites]
        own = starts[:, None] + np.arange(n_draws)  # rows: each site's own points, and then its candidates
        points, log_density = np.empty((counts.sum(), n), np.float32), np.empty(counts.sum())
        points[own] = maps[:, sites].swapaxes(0, 1)
        width = max(int(self.sizes.max()), n + 1) + 8
        bits, room = np.empty((n + 1, width), np.int64), np.empty((n + SPARE_ROWS, width))
        _draw(self.proposal, starts, n_draws, self.sizes, rng, points, log_density, bits, room)
        weights = weigh(target, points, log_density, counts) + target.log_prior(points, counts)

        # The last of a site's own rows holds a slot in the pool, which each draw's point takes in turn.
        best = np.maximum.reduceat(weights, starts)
        energies, firsts[sites] = best[:, None] - weights[own], own[:, -1]
        weights[own[:, -1]] = best
        prior, plain = target.prior, Overrelaxation.none(n_sites, target.n_fields)
        pools = arrange(points, weights, firsts, sizes, plain)
        unused = Trace(maps[:0].copy(), hyper[:0].copy(), np.zeros(0, np.float32), *np.zeros((2, n_sites)))
        room_to_visit = Tether.none(n_sites, target.n_fields), scratch_for(prior, pools), unused
        maps, hyper = np.ascontiguousarray(maps), np.ascontiguousarray(hyper)
        _run(
            prior,
            empty_cache(prior),
            pools,
            *room_to_visit,
            sites,
            pools.slot[sites],
            maps,
            hyper,
            energies,
            own,
            rng,
        )
        return np.ascontiguousarray(points[own].mT)


@inner
def _draw(
    proposal: Proposal,
    starts: np.ndarray,
    n_draws: int,
    sizes: np.ndarray,
    rng: np.random.Generator,
    points: np.ndarray,
    log_density: np.ndarray,
    bits: np.ndarray,
    room: np.ndarray,
) -> None:
    n = points.shape[1]
    for site in range(len(starts)):
        first, size = starts[site] + n_draws, sizes[site]
        for row in range(starts[site], first):
            for j in range(n):
                room[1, j] = points[row, j]
            log_density[row] = locate(proposal, site, room[1, :n], room[0, :n], bits[0], rng)
        for j in range(n + 1):
            for k in range(size):
                bits[j, k] = int(rng.random() * (ONES + 1))
        place(proposal, site, bits, room, points[first : first + size], log_density[first : first + size])


@inner
def _load(
    prior: Prior, cache: Cache, points: np.ndarray, hyper: np.ndarray, first: bool, means: np.ndarray
) -> None:
    """As much of `rebuild` as visits need, and all fields at once. U is kept if it has no dependence."""
    for f in range(len(prior.settings)):
        if first or prior.settings[f].n_nodes > 1:
            interpolate(prior, cache, f, hyper[f, DEPENDENCE])
            adopt(prior, cache, f)
        means[f], cache.inverse_variance[f] = hyper[f, MEAN], 1 / hyper[f, VARIANCE]
    cache.level[:], cache.residual[:] = 0.0, 0.0
    for site in range(len(points)):
        group = prior.component[site]
        for f in range(len(prior.settings)):
            cache.fields[site, f] = points[site, f]
            if group >= 0:
                cache.level[group, f] += (
                    points[site, f] - prior.settings[f].level_centre
                ) * prior.level_unit[group, f]
    for lane in range(0, len(means), DOUBLE_LANES):
        for site in range(len(points)):
            away = load(cache.fields, (site, lane)) - load(means, lane)
            for entry in range(prior.starts[site], prior.starts[site + 1]):
                at = (prior.rows[entry], lane)
                store(cache.residual, at, load(cache.residual, at) + away * load(cache.values, (entry, lane)))


@inner
def _run(
    prior: Prior,
    cache: Cache,
    pools: Pools,
    tether: Tether,
    scratch: Scratch,
    trace: Trace,
    sites: np.ndarray,
    homes: np.ndarray,
    maps: np.ndarray,
    hyper: np.ndarray,
    energies: np.ndarray,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """`rows` (site, draw) are those of the pools' points that the sites occupy, before and after."""
    n_fields, means = len(prior.settings), cache.sums[0]
    for draw in range(len(maps)):
        _load(prior, cache, maps[draw], hyper[draw], draw == 0, means)
        for k in range(len(sites)):
            site, home = sites[k], homes[k]
            at = (pools.chunk_starts[site] + home // LANES) * (n_fields + 1) * LANES + home % LANES
            pools.slot[site], pools.chunks[at] = home, energies[k, draw]
            for f in range(n_fields):
                pools.chunks[at + (f + 1) * LANES] = cache.fields[site, f] - pools.origin[site, f]
        for _ in range(SWEEPS):
            for k in range(len(sites)):
                condition(prior, cache, sites[k])
                visit(prior, cache, pools, tether, scratch, trace, sites[k], SCAN, False, rng)
        for k in range(len(sites)):
            slot = pools.slot[sites[k]]
            if slot != homes[k]:
                rows[k, draw] = pools.candidate[pools.chunk_starts[sites[k]] * LANES + slot]
