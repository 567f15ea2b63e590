"""Sweeps over the sites, each choosing a candidate in proportion to weight times conditional prior."""

import math
from typing import NamedTuple

import numpy as np

from twostage_stan.jit import inner
from twostage_stan.stage_two.conditionals import (
    Cache,
    accepts,
    condition,
    empty_cache,
    level_log_ratio,
    move,
    rebuild,
)
from twostage_stan.stage_two.hyper import update_hyperparameters
from twostage_stan.stage_two.joint import Tether, pull
from twostage_stan.stage_two.lanes import LANES, exp_of_minus, load, multiply_add, splat, store
from twostage_stan.stage_two.pools import Pools, slot_of_rank
from twostage_stan.stage_two.prior import Prior, State

SCAN = 0
_TALLY = 4  # sweeps between tallies of the candidates' probabilities
_JITTER = 0.04  # of the reflected quantile; enough to make the chain aperiodic on any pool


class Trace(NamedTuple):
    points: np.ndarray  # float32 (draw, site, parameter)
    hyper: np.ndarray  # (draw, field, HYPERPARAMETERS)
    visits: np.ndarray  # float32, like Pools.candidate: in proportion to each slot's probability
    moves: np.ndarray  # (site,) the share of visits that changed the candidate
    staying: np.ndarray  # (site,) the mean conditional probability of the occupied slot


class _Scratch(NamedTuple):
    scale: np.ndarray  # (field,) energy = pool energy + sum((scale * field + shift)^2)
    shift: np.ndarray
    odds: np.ndarray  # (slot,) against the occupied one
    lane_odds: np.ndarray  # (lane,)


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
    n_sites, n_fields = pools.origin.shape
    trace = Trace(
        points=np.empty((draws, *state.points.shape), np.float32),
        hyper=np.empty((draws, *state.hyper.shape)),
        visits=np.zeros(len(pools.candidate), np.float32),
        moves=np.zeros(n_sites),
        staying=np.zeros(n_sites),
    )
    lengths = (n_fields, n_fields, pools.sizes.max() + LANES, LANES)
    scratch = _Scratch(*(np.zeros(length, np.float32) for length in lengths))
    tether = tether or Tether.none(n_sites, n_fields)
    _run(prior, state, empty_cache(prior), pools, tether, scratch, trace, thin, tries, rng)
    sweeps = draws * thin
    return trace._replace(moves=trace.moves / sweeps, staying=trace.staying / math.ceil(sweeps / _TALLY))


@inner
def _energy(pools: Pools, scratch: _Scratch, site: int, slot: int) -> float:
    n_fields = len(scratch.scale)
    at = (pools.chunk_starts[site] + slot // LANES) * (n_fields + 1) * LANES + slot % LANES
    energy = pools.chunks[at]
    for f in range(n_fields):
        energy += (scratch.scale[f] * pools.chunks[at + (f + 1) * LANES] + scratch.shift[f]) ** 2
    return energy


@inner
def _score(pools: Pools, scratch: _Scratch, site: int, depth: int) -> None:
    """The odds of every slot against the occupied one, and their sum in each lane."""
    chunks, scale, shift = pools.chunks, scratch.scale, scratch.shift
    at = pools.chunk_starts[site] * (len(scale) + 1) * LANES
    one, baseline = splat(1.0), splat(-_energy(pools, scratch, site, pools.slot[site]))
    total = splat(0.0)
    for chunk in range(depth):
        energy = multiply_add(load(chunks, at), one, baseline)
        for f in range(len(scale)):
            at += LANES
            distance = multiply_add(load(chunks, at), splat(scale[f]), splat(shift[f]))
            energy = multiply_add(distance, distance, energy)
        at += LANES
        odds = exp_of_minus(energy)
        store(scratch.odds, chunk * LANES, odds)
        total = multiply_add(odds, one, total)
    store(scratch.lane_odds, 0, total)


@inner
def _reflect(
    scratch: _Scratch, slot: int, depth: int, refresh: float, rng: np.random.Generator
) -> tuple[int, float]:
    """The slot at the opposite quantile of the conditional distribution, and the total odds.

    u -> 1 - u + jitter (mod 1) is reversible for uniform u, so the conditional is kept. Along the axis
    that orders the pool this is overrelaxation: a field drifts steadily where Gibbs would diffuse.
    """
    odds, lane_odds = scratch.odds, scratch.lane_odds
    lane = slot % LANES
    total = below = 0.0
    for other in range(LANES):
        total += lane_odds[other]
        below += lane_odds[other] * (other < lane)
    for chunk in range(slot // LANES):
        below += odds[chunk * LANES + lane]
    quantile = 1 - (below + rng.random() * odds[slot]) / total + _JITTER * (rng.random() - 0.5)
    if rng.random() < refresh:
        quantile = rng.random()
    target = (quantile - math.floor(quantile)) * total

    lane, running, passed = 0, 0.0, 0.0
    for other in range(LANES - 1):
        running += lane_odds[other]
        lane += running <= target
        passed = running if running <= target else passed
    chunk = 0
    for earlier in range(depth - 1):
        passed += odds[earlier * LANES + lane]
        chunk += passed <= target
    chosen = chunk * LANES + lane
    # Rounding can step past a lane's last real candidate.
    return (chosen if odds[chosen] > 1e-20 else slot), total


@inner
def _visit(
    prior: Prior,
    state: State,
    cache: Cache,
    pools: Pools,
    tether: Tether,
    scratch: _Scratch,
    trace: Trace,
    site: int,
    tries: int,
    tally: bool,
    rng: np.random.Generator,
) -> None:
    n_fields, base, slot = len(prior.settings), pools.chunk_starts[site], pools.slot[site]
    depth = pools.chunk_starts[site + 1] - base
    for f in range(n_fields):
        scale = math.sqrt(cache.precision[f] / 2)
        scratch.scale[f] = scale
        scratch.shift[f] = scale * (pools.origin[site, f] - cache.centre[f])
    if tries == SCAN:
        _score(pools, scratch, site, depth)
        chosen, total = _reflect(scratch, slot, depth, pools.refresh[site], rng)
        log_ratio = 0.0
        if tally:
            trace.staying[site] += 1 / total
            for chunk in range(depth):
                at = (base + chunk) * LANES
                share = multiply_add(
                    load(scratch.odds, chunk * LANES), splat(1 / total), load(trace.visits, at)
                )
                store(trace.visits, at, share)
    else:
        chosen, energy, log_ratio = slot, _energy(pools, scratch, site, slot), 0.0
        for _ in range(tries):
            other = slot_of_rank(int(rng.random() * pools.sizes[site]), depth)
            other_energy = _energy(pools, scratch, site, other)
            if accepts(energy - other_energy, rng):
                chosen, energy = other, other_energy
        trace.visits[base * LANES + slot] += 1
    if chosen == slot:
        return
    at = (base + chosen // LANES) * (n_fields + 1) * LANES + chosen % LANES
    for f in range(n_fields):
        cache.proposal[f] = pools.origin[site, f] + pools.chunks[at + (f + 1) * LANES]
    log_ratio += level_log_ratio(prior, state, cache, site) + pull(tether, state, cache, site, False)
    if accepts(log_ratio, rng):
        pull(tether, state, cache, site, True)
        move(prior, state, cache, site)
        pools.slot[site] = chosen
        trace.moves[site] += 1


@inner
def _run(
    prior: Prior,
    state: State,
    cache: Cache,
    pools: Pools,
    tether: Tether,
    scratch: _Scratch,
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
            condition(prior, state, cache, site)
            if pools.sizes[site] > 0:
                _visit(
                    prior, state, cache, pools, tether, scratch, trace, site, tries, count % _TALLY == 0, rng
                )
                continue
            for f in range(len(prior.settings)):
                cache.proposal[f] = cache.centre[f] + rng.standard_normal() / math.sqrt(cache.precision[f])
            if accepts(level_log_ratio(prior, state, cache, site), rng):
                move(prior, state, cache, site)
                trace.moves[site] += 1
        if not keep:
            continue
        for site in range(n_sites):
            if pools.sizes[site] > 0:
                row = pools.candidate[pools.chunk_starts[site] * LANES + pools.slot[site]]
                for j in range(n_parameters):
                    state.points[site, j] = pools.points[row, j]
            for j in range(n_parameters):
                trace.points[draw, site, j] = state.points[site, j]
        for f in range(len(prior.settings)):
            for h in range(state.hyper.shape[1]):
                trace.hyper[draw, f, h] = state.hyper[f, h]
