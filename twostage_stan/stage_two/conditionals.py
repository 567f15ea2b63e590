"""A site's conditional prior given all the others, kept current as sites move."""

import math
from typing import NamedTuple

import numpy as np

from twostage_stan.jit import inner
from twostage_stan.model.spatial.structure import STENCIL
from twostage_stan.stage_two.prior import DEPENDENCE, FLAT, MEAN, NORMAL, VARIANCE, Prior, State

_LONG_COLUMN = 24


class Cache(NamedTuple):
    """What follows from a chain's state, and room to work."""

    values: np.ndarray  # (entry,) U at the current dependence
    node_weight: np.ndarray  # (field,) Prior.node_weights there
    diagonal: np.ndarray  # (field, site) of U'U
    residual: np.ndarray  # (contrast,) U (field - mean)
    ones: np.ndarray  # (contrast,) U 1
    component_sum: np.ndarray  # (field, component)
    trial_values: np.ndarray
    trial_residual: np.ndarray
    centre: np.ndarray  # (field,) the visited site's conditional mean
    precision: np.ndarray  # (field,) and precision
    proposal: np.ndarray  # (field,) where it might move


def empty_cache(prior: Prior) -> Cache:
    n_fields, n_contrasts = len(prior.settings), prior.settings["end_contrast"][-1]
    return Cache(
        values=np.empty(len(prior.rows)),
        node_weight=np.empty(n_fields),
        diagonal=np.empty(prior.component.shape),
        residual=np.empty(n_contrasts),
        ones=np.empty(n_contrasts),
        component_sum=np.empty(prior.component_size.shape),
        trial_values=np.empty(len(prior.rows)),
        trial_residual=np.empty(n_contrasts),
        centre=np.empty(n_fields),
        precision=np.empty(n_fields),
        proposal=np.empty(n_fields),
    )


@inner
def _is_run(rows: np.ndarray, start: int, end: int) -> bool:
    """Whether a column's rows are many and consecutive, as in a dense GP, so that SIMD applies."""
    return end - start >= _LONG_COLUMN and rows[end - 1] - rows[start] == end - start - 1


@inner
def _column_dot(rows: np.ndarray, values: np.ndarray, start: int, end: int, vector: np.ndarray) -> float:
    total = 0.0
    if _is_run(rows, start, end):
        column, part = values[start:end], vector[rows[start] :]
        for k in range(end - start):
            total += column[k] * part[k]
    else:
        entry, stop = np.uint64(start), np.uint64(end)
        while entry < stop:
            total += values[entry] * vector[rows[entry]]
            entry += np.uint64(1)
    return total


@inner
def _column_add(
    rows: np.ndarray, values: np.ndarray, start: int, end: int, times: float, vector: np.ndarray
) -> None:
    if _is_run(rows, start, end):
        column, part = values[start:end], vector[rows[start] :]
        for k in range(end - start):
            part[k] += times * column[k]
    else:
        entry, stop = np.uint64(start), np.uint64(end)
        while entry < stop:
            vector[rows[entry]] += times * values[entry]
            entry += np.uint64(1)


@inner
def interpolate(prior: Prior, f: int, dependence: float, values: np.ndarray) -> float:
    """Fill in field f's U at `dependence`. Returns its log determinant plus the log prior."""
    field = prior.settings[f]
    out = values[prior.starts[f, 0] : prior.starts[f, -1]]
    size = len(out)
    width = min(STENCIL, field.n_nodes)
    position = (dependence - field.first_node) / field.spacing if width > 1 else 0.0
    first = max(0, min(int(position) - width // 2 + 1, field.n_nodes - width))
    out[:] = 0.0
    total = 0.0
    for node in range(first, first + width):
        weight = 1.0
        for other in range(first, first + width):
            if other != node:
                weight *= (position - other) / (node - other)
        table = prior.tables[field.table_start + node * size :]
        for entry in range(size):
            out[entry] += weight * table[entry]
        total += weight * prior.node_weights[f, node]
    return total


@inner
def contrast(prior: Prior, state: State, f: int, values: np.ndarray, residual: np.ndarray) -> None:
    """residual = U (field - mean)."""
    residual[prior.settings[f].first_contrast : prior.settings[f].end_contrast] = 0.0
    for site in range(len(state.points)):
        offset = state.points[site, f] - state.hyper[f, MEAN]
        _column_add(prior.rows, values, prior.starts[f, site], prior.starts[f, site + 1], offset, residual)


@inner
def summarise_columns(prior: Prior, cache: Cache, f: int) -> None:
    cache.ones[prior.settings[f].first_contrast : prior.settings[f].end_contrast] = 0.0
    for site in range(cache.diagonal.shape[1]):
        start, end = prior.starts[f, site], prior.starts[f, site + 1]
        _column_add(prior.rows, cache.values, start, end, 1.0, cache.ones)
        cache.diagonal[f, site] = dot(cache.values[start:end], cache.values[start:end])


@inner
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inner
def rebuild(prior: Prior, state: State, cache: Cache) -> None:
    for f in range(len(prior.settings)):
        cache.node_weight[f] = interpolate(prior, f, state.hyper[f, DEPENDENCE], cache.values)
        contrast(prior, state, f, cache.values, cache.residual)
        summarise_columns(prior, cache, f)
        cache.component_sum[f, :] = 0.0
        for site in range(len(state.points)):
            if prior.component[f, site] >= 0:
                cache.component_sum[f, prior.component[f, site]] += state.points[site, f]


@inner
def condition(prior: Prior, state: State, cache: Cache, site: int) -> None:
    """Set the cache's centre and precision to the site's Gaussian conditional, levels apart."""
    for f in range(len(prior.settings)):
        diagonal = cache.diagonal[f, site]
        pull = _column_dot(
            prior.rows, cache.values, prior.starts[f, site], prior.starts[f, site + 1], cache.residual
        )
        cache.centre[f] = state.points[site, f] - (pull / diagonal if diagonal > 0 else 0.0)
        cache.precision[f] = diagonal / state.hyper[f, VARIANCE]


@inner
def level_log_ratio(prior: Prior, state: State, cache: Cache, site: int) -> float:
    """The change in the level priors if the site moves to the cache's proposal."""
    total = 0.0
    for f in range(len(prior.settings)):
        field, group = prior.settings[f], prior.component[f, site]
        if group < 0 or field.level_kind == FLAT:
            continue
        size = prior.component_size[f, group]
        unit = 1 / (size * field.level_scale)
        old = (cache.component_sum[f, group] - size * field.level_centre) * unit
        new = old + (cache.proposal[f] - state.points[site, f]) * unit
        if field.level_kind == NORMAL:
            total += (old * old - new * new) / 2
        else:
            old, new = abs(old), abs(new)
            total += old - new + 2 * math.log((1 + math.exp(-old)) / (1 + math.exp(-new)))
    return total


@inner
def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    if log_ratio >= 0:
        return True
    uniform = rng.random()
    return uniform < 1 + log_ratio or math.log(uniform) < log_ratio


@inner
def move(prior: Prior, state: State, cache: Cache, site: int) -> None:
    """Put the site's fields at the cache's proposal."""
    for f in range(len(prior.settings)):
        step = cache.proposal[f] - state.points[site, f]
        state.points[site, f] = cache.proposal[f]
        _column_add(
            prior.rows, cache.values, prior.starts[f, site], prior.starts[f, site + 1], step, cache.residual
        )
        if prior.component[f, site] >= 0:
            cache.component_sum[f, prior.component[f, site]] += step
