"""Sweeps over the sites, each choosing a candidate in proportion to weight times conditional prior.

A visit is an ordered overrelaxation (Neal 1998, "Suppressing random walks in Markov chain Monte Carlo
using ordered overrelaxation"), taken to its limit of reflecting the quantile.
"""

import math
from typing import NamedTuple

import numpy as np

from twostage_stan.jit import inner
from twostage_stan.kernels.lanes import (
    DOUBLE_LANES,
    LANES,
    aligned,
    count_up_to,
    exp_of_minus,
    load,
    root,
    running_sum,
    store,
    zeros_like,
)
from twostage_stan.kernels.pools.arrangement import Pools, slot_of_rank
from twostage_stan.kernels.sweeps.conditionals import (
    Cache,
    accepts,
    accepts_proposal,
    condition,
    empty_cache,
    move,
)
from twostage_stan.kernels.sweeps.factors import rebuild
from twostage_stan.kernels.sweeps.hyperparameters import update_hyperparameters
from twostage_stan.kernels.sweeps.prior import Prior, State
from twostage_stan.kernels.sweeps.tether import Tether, pull

SCAN = 0
_TALLY = 4  # sweeps between tallies of the candidates' probabilities
_JITTER = 0.04  # of the reflected quantile; enough to make the chain aperiodic on any pool


class Trace(NamedTuple):
    points: np.ndarray  # float32 (draw, site, parameter)
    hyper: np.ndarray  # (draw, field, HYPERPARAMETERS)
    visits: np.ndarray  # float32, like Pools.candidate: in proportion to each slot's probability
    moves: np.ndarray  # (site,) the share of visits that changed the candidate
    staying: np.ndarray  # (site,) the mean conditional probability of the occupied slot


class Scratch(NamedTuple):
    scale: np.ndarray  # (field,) energy = pool energy + sum((scale * field + shift)^2)
    shift: np.ndarray
    odds: np.ndarray  # (slot,) against the occupied one
    running: np.ndarray  # (slot,) the sum of the odds down its lane, as far as the slot
    across: np.ndarray  # (lane,) the sum of the odds in this lane and those before it


def scratch_for(prior: Prior, pools: Pools) -> Scratch:
    n_fields, width, slots = len(prior.settings), pools.origin.shape[1], pools.sizes.max() + LANES
    scale, shift, *sums = (aligned(length, np.float32) for length in (width, width, slots, slots, LANES))
    return Scratch(scale[:n_fields], shift[:n_fields], *sums)


def sweep(
    prior: Prior,
    state: State,
    pools: Pools,
    rng: np.random.Generator,
    *,
    draws: int,
    thin: int,
    tries: int = SCAN,
    tether: Tether | None = None,
) -> Trace:
    """Advance `state` and `pools.slot` by draws * thin sweeps, and keep every `thin`th.

    By default a visit scores the whole pool and makes an overrelaxed Gibbs move. Otherwise it makes `tries`
    Metropolis steps, each to one random candidate, which suits large pools. One try is the published method.
    """
    n_sites, n_fields = len(pools.sizes), len(prior.settings)
    trace = Trace(
        points=np.empty((draws, *state.points.shape), np.float32),
        hyper=np.empty((draws, *state.hyper.shape)),
        visits=np.zeros(len(pools.candidate), np.float32),
        moves=np.zeros(n_sites),
        staying=np.zeros(n_sites),
    )
    tether = tether or Tether.none(n_sites, n_fields)
    _run(prior, state, empty_cache(prior), pools, tether, scratch_for(prior, pools), trace, thin, tries, rng)
    sweeps = draws * thin
    return trace._replace(moves=trace.moves / sweeps, staying=trace.staying / math.ceil(sweeps / _TALLY))


@inner
def _energy(pools: Pools, scratch: Scratch, site: int, slot: int) -> float:
    n_fields = len(scratch.scale)
    at = (pools.chunk_starts[site] + slot // LANES) * (n_fields + 1) * LANES + slot % LANES
    energy = pools.chunks[at]
    for f in range(n_fields):
        energy += (scratch.scale[f] * pools.chunks[at + (f + 1) * LANES] + scratch.shift[f]) ** 2
    return energy


@inner
def _score(pools: Pools, scratch: Scratch, site: int, depth: int) -> None:
    """The odds of every slot against the occupied one, and their running sums."""
    chunks, scale, shift = pools.chunks, scratch.scale, scratch.shift
    at = pools.chunk_starts[site] * (len(scale) + 1) * LANES
    baseline, running = _energy(pools, scratch, site, pools.slot[site]), zeros_like(chunks)
    for chunk in range(depth):
        energy = load(chunks, at)
        for f in range(len(scale)):
            at += LANES
            distance = load(chunks, at) * scale[f] + shift[f]
            energy = energy + distance * distance
        at += LANES
        odds = exp_of_minus(energy - baseline)
        running = running + odds
        store(scratch.odds, chunk * LANES, odds)
        store(scratch.running, chunk * LANES, running)
    store(scratch.across, 0, running_sum(running))


@inner
def _reflect(scratch: Scratch, slot: int, depth: int, refresh: float, first: float, second: float) -> int:
    """The slot at the opposite quantile of the conditional distribution, given two uniform numbers.

    u -> 1 - u + jitter (mod 1) is reversible for uniform u, so the conditional is kept. Along the axis
    that orders the pool this is overrelaxation: a field drifts steadily where Gibbs would diffuse.
    """
    odds, running, across = scratch.odds, scratch.running, scratch.across
    lane, total = slot % LANES, across[LANES - 1]
    below = (across[lane - 1] if lane else 0.0) + running[slot] - first * odds[slot]
    target = total * (1 + _JITTER * ((second - refresh) / (1 - refresh) - 0.5)) - below
    target += total * ((target < 0) - (target >= total))
    target = total * first if second < refresh else target

    lane = min(count_up_to(load(across, 0), target), LANES - 1)
    target -= across[lane - 1] if lane else 0.0
    chunk = 0
    for earlier in range(depth - 1):
        chunk += running[np.uint64(earlier * LANES + lane)] <= target
    chosen = chunk * LANES + lane
    # Rounding can step past a lane's last real candidate.
    return chosen if odds[chosen] > 1e-20 else slot


@inner
def visit(
    prior: Prior,
    cache: Cache,
    pools: Pools,
    tether: Tether,
    scratch: Scratch,
    trace: Trace,
    site: int,
    tries: int,
    tally: bool,
    rng: np.random.Generator,
) -> None:
    n_fields, base, slot = len(prior.settings), pools.chunk_starts[site], pools.slot[site]
    depth = pools.chunk_starts[site + 1] - base
    first, second, uniform = rng.random(), rng.random(), rng.random()
    for lane in range(0, n_fields, DOUBLE_LANES):
        scale = root(load(cache.precision, lane) * 0.5)
        store(scratch.scale, lane, scale)
        store(scratch.shift, lane, scale * (load(pools.origin, (site, lane)) - load(cache.centre, lane)))
    if tries == SCAN:
        _score(pools, scratch, site, depth)
        chosen = _reflect(scratch, slot, depth, pools.refresh[site], first, second)
        if tally:
            share = 1 / scratch.across[LANES - 1]
            trace.staying[site] += share
            for chunk in range(depth):
                at = (base + chunk) * LANES
                store(trace.visits, at, load(trace.visits, at) + load(scratch.odds, chunk * LANES) * share)
    else:
        chosen, energy = slot, _energy(pools, scratch, site, slot)
        for _ in range(tries):
            other = slot_of_rank(int(rng.random() * pools.sizes[site]), depth)
            other_energy = _energy(pools, scratch, site, other)
            if accepts(energy - other_energy, rng.random()):
                chosen, energy = other, other_energy
        trace.visits[base * LANES + slot] += 1
    if chosen == slot:
        return
    at = (base + chosen // LANES) * (n_fields + 1) * LANES + chosen % LANES
    for f in range(n_fields):
        cache.proposal[f] = pools.origin[site, f] + pools.chunks[at + (f + 1) * LANES]
    if accepts_proposal(prior, cache, site, pull(tether, cache, site, False), uniform):
        pull(tether, cache, site, True)
        move(prior, cache, site)
        pools.slot[site] = chosen
        trace.moves[site] += 1


@inner
def _run(
    prior: Prior,
    state: State,
    cache: Cache,
    pools: Pools,
    tether: Tether,
    scratch: Scratch,
    trace: Trace,
    thin: int,
    tries: int,
    rng: np.random.Generator,
) -> None:
    n_sites, n_parameters = state.points.shape
    rebuild(prior, state, cache)
    for count in range(len(trace.points) * thin):
        keep, draw = (count + 1) % thin == 0, count // thin
        update_hyperparameters(prior, state, cache, count, rng)
        for site in range(n_sites):
            condition(prior, cache, site)
            if pools.sizes[site] > 0:
                visit(prior, cache, pools, tether, scratch, trace, site, tries, count % _TALLY == 0, rng)
                continue
            for f in range(len(prior.settings)):
                cache.proposal[f] = cache.centre[f] + rng.standard_normal() / math.sqrt(cache.precision[f])
            if accepts_proposal(prior, cache, site, 0.0, rng.random()):
                move(prior, cache, site)
                trace.moves[site] += 1
        if not keep:
            continue
        for site in range(n_sites):
            if pools.sizes[site] > 0:
                row = pools.candidate[pools.chunk_starts[site] * LANES + pools.slot[site]]
                for j in range(n_parameters):
                    state.points[site, j] = pools.points[row, j]
            else:
                for f in range(len(prior.settings)):
                    state.points[site, f] = cache.fields[site, f]
            for j in range(n_parameters):
                trace.points[draw, site, j] = state.points[site, j]
        for f in range(len(prior.settings)):
            for h in range(state.hyper.shape[1]):
                trace.hyper[draw, f, h] = state.hyper[f, h]
