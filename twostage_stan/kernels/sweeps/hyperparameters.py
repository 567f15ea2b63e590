"""Updates of each field's mean, variance and dependence, given the field."""

import math

import numpy as np

from twostage_stan.jit import inner
from twostage_stan.kernels.lanes import DOUBLE_LANES, load, store, zeros_like
from twostage_stan.kernels.sweeps.conditionals import Cache, accepts
from twostage_stan.kernels.sweeps.factors import adopt, contrast, interpolate, project_on_mean
from twostage_stan.kernels.sweeps.prior import (
    DEPENDENCE,
    HALF_NORMAL,
    INVERSE_GAMMA,
    MEAN,
    VARIANCE,
    Prior,
    State,
)

DEPENDENCE_INTERVAL = 4  # sweeps between updates: one costs about as much as three sweeps
_DEPENDENCE_STEPS = (0.3, 1.3, 1.3)
_LEAP_INTERVAL = 32
_VARIANCE_TRIES = 8


@inner
def variance_log_density(prior: Prior, f: int, variance: float, squares: float) -> float:
    """The field's prior times the variance's, as a density of log variance."""
    field = prior.settings[f]
    total = -field.rank / 2 * math.log(variance) - squares / (2 * variance)
    if field.variance_kind == INVERSE_GAMMA:
        return total - field.variance_a * math.log(variance) - field.variance_b / variance
    total += math.log(variance) / 2
    if field.variance_kind == HALF_NORMAL:
        return total - variance / (2 * field.variance_a**2)
    return total - field.variance_a * math.sqrt(variance)


@inner
def _column_products(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for lane in range(0, len(out), DOUBLE_LANES):
        products = zeros_like(out)
        for row in range(len(a)):
            products = products + load(a, (row, lane)) * load(b, (row, lane))
        store(out, lane, products)


@inner
def _update_means(prior: Prior, state: State, cache: Cache, rng: np.random.Generator) -> None:
    lengths, steps = cache.sums[0], cache.sums[1]
    _column_products(cache.ones, cache.ones, lengths)
    _column_products(cache.ones, cache.residual, steps)
    for f in range(len(prior.settings)):
        field, variance = prior.settings[f], state.hyper[f, VARIANCE]
        precision = lengths[f] / variance + 1 / field.mean_sd**2
        slope = steps[f] / variance + (field.mean_centre - state.hyper[f, MEAN]) / field.mean_sd**2
        steps[f] = (slope / precision + rng.standard_normal() / math.sqrt(precision)) * field.has_mean
        state.hyper[f, MEAN] += steps[f]
    for lane in range(0, len(steps), DOUBLE_LANES):
        for row in range(prior.n_contrasts):
            at = (row, lane)
            store(cache.residual, at, load(cache.residual, at) - load(steps, lane) * load(cache.ones, at))


@inner
def _update_variance(prior: Prior, state: State, f: int, squares: float, rng: np.random.Generator) -> None:
    field = prior.settings[f]
    if field.variance_kind == INVERSE_GAMMA:
        shape = field.variance_a + field.rank / 2
        state.hyper[f, VARIANCE] = (field.variance_b + squares / 2) / rng.standard_gamma(shape)
        return
    for _ in range(_VARIANCE_TRIES):
        old = state.hyper[f, VARIANCE]
        new = old * math.exp(rng.standard_normal() * 3.4 / math.sqrt(field.rank + 1))
        log_ratio = variance_log_density(prior, f, new, squares) - variance_log_density(
            prior, f, old, squares
        )
        if accepts(log_ratio, rng.random()):
            state.hyper[f, VARIANCE] = new


@inner
def _update_dependence(
    prior: Prior, state: State, cache: Cache, f: int, squares: float, rng: np.random.Generator
) -> None:
    """A random-walk step that carries the variance along the ridge the two share.

    Scaling the variance by the ratio of b + squares / 2 is a translation of its logarithm, so it has
    no Jacobian. Under an inverse gamma prior it amounts to integrating the variance out.
    """
    field = prior.settings[f]
    old = state.hyper[f, DEPENDENCE]
    new = old + rng.standard_normal() * _DEPENDENCE_STEPS[int(rng.random() * len(_DEPENDENCE_STEPS))]
    if not field.lower < new < field.upper:
        return
    weight = interpolate(prior, cache, f, new)
    new_squares = contrast(prior, cache, f, state.hyper[f, MEAN])
    variance = state.hyper[f, VARIANCE]
    new_variance = variance * (field.variance_b + new_squares / 2) / (field.variance_b + squares / 2)
    log_ratio = weight + variance_log_density(prior, f, new_variance, new_squares)
    log_ratio -= cache.node_weight[f] + variance_log_density(prior, f, variance, squares)
    if accepts(log_ratio, rng.random()):
        state.hyper[f, DEPENDENCE], state.hyper[f, VARIANCE] = new, new_variance
        cache.node_weight[f] = weight
        adopt(prior, cache, f)


@inner
def _without_mean(
    prior: Prior, f: int, mean: float, variance: float, length: float, product: float
) -> tuple[float, float, float]:
    """What integrating the mean out adds to the log density, and that mean's conditional centre and sd.

    `length` is 1'U'U 1, and `product` is 1'U'U (field - mean).
    """
    field = prior.settings[f]
    precision = length / variance + 1 / field.mean_sd**2
    slope = product / variance + (field.mean_centre - mean) / field.mean_sd**2
    return (slope**2 / precision - math.log(precision)) / 2, mean + slope / precision, precision**-0.5


@inner
def _leap(prior: Prior, state: State, cache: Cache, f: int, rng: np.random.Generator) -> None:
    """A dependence from anywhere in its range, with the variance carried along and the mean drawn afresh.

    It leaves the mode in which a smooth kernel's nugget and a huge variance explain a rough field. Short
    steps cannot, because the mean is nearly free there and nowhere else.
    """
    field, mean, variance = prior.settings[f], state.hyper[f, MEAN], state.hyper[f, VARIANCE]
    squares = length = product = 0.0
    for row in range(prior.n_contrasts):
        squares += cache.residual[row, f] ** 2
        length += cache.ones[row, f] ** 2
        product += cache.ones[row, f] * cache.residual[row, f]
    new = field.lower + rng.random() * (field.upper - field.lower)
    weight = interpolate(prior, cache, f, new)
    new_squares = contrast(prior, cache, f, mean)
    new_length, new_product = project_on_mean(prior, cache)
    least, new_least = squares - product**2 / length, new_squares - new_product**2 / new_length
    new_variance = variance * (field.variance_b + new_least / 2) / (field.variance_b + least / 2)
    gain, centre, sd = _without_mean(prior, f, mean, new_variance, new_length, new_product)
    log_ratio = weight + gain + variance_log_density(prior, f, new_variance, new_squares)
    log_ratio -= cache.node_weight[f] + variance_log_density(prior, f, variance, squares)
    if accepts(log_ratio - _without_mean(prior, f, mean, variance, length, product)[0], rng.random()):
        state.hyper[f, DEPENDENCE], state.hyper[f, VARIANCE] = new, new_variance
        state.hyper[f, MEAN], cache.node_weight[f] = centre + sd * rng.standard_normal(), weight
        contrast(prior, cache, f, state.hyper[f, MEAN])
        adopt(prior, cache, f)


@inner
def update_hyperparameters(
    prior: Prior, state: State, cache: Cache, sweep: int, rng: np.random.Generator
) -> None:
    for f in range(len(prior.settings)):
        if prior.settings[f].has_mean:
            _update_means(prior, state, cache, rng)
            break
    squares = cache.sums[0]
    _column_products(cache.residual, cache.residual, squares)
    for f in range(len(prior.settings)):
        _update_variance(prior, state, f, squares[f], rng)
        if prior.settings[f].n_nodes > 1 and sweep % _LEAP_INTERVAL == _LEAP_INTERVAL // 2:
            _leap(prior, state, cache, f, rng)
        elif prior.settings[f].n_nodes > 1 and sweep % DEPENDENCE_INTERVAL == 0:
            _update_dependence(prior, state, cache, f, squares[f], rng)
        cache.inverse_variance[f] = 1 / state.hyper[f, VARIANCE]
