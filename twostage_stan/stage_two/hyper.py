"""Updates of each field's mean, variance and dependence, given the field."""

import math

import numpy as np

from twostage_stan.jit import inner
from twostage_stan.stage_two.conditionals import Cache, accepts, contrast, dot, interpolate, summarise_columns
from twostage_stan.stage_two.prior import DEPENDENCE, HALF_NORMAL, INVERSE_GAMMA, MEAN, VARIANCE, Prior, State

DEPENDENCE_INTERVAL = 4  # sweeps between updates: one costs about as much as three sweeps
_DEPENDENCE_STEPS = (0.3, 1.3, 1.3)
_VARIANCE_TRIES = 8


@inner
def _variance_log_density(prior: Prior, f: int, variance: float, squares: float) -> float:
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
def _update_mean(prior: Prior, state: State, cache: Cache, f: int, rng: np.random.Generator) -> None:
    field = prior.settings[f]
    ones = cache.ones[field.first_contrast : field.end_contrast]
    residual = cache.residual[field.first_contrast : field.end_contrast]
    variance = state.hyper[f, VARIANCE]
    precision = dot(ones, ones) / variance + 1 / field.mean_sd**2
    slope = dot(ones, residual) / variance + (field.mean_centre - state.hyper[f, MEAN]) / field.mean_sd**2
    step = slope / precision + rng.standard_normal() / math.sqrt(precision)
    state.hyper[f, MEAN] += step
    for row in range(len(ones)):
        residual[row] -= step * ones[row]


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
        if accepts(
            _variance_log_density(prior, f, new, squares) - _variance_log_density(prior, f, old, squares), rng
        ):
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
    weight = interpolate(prior, f, new, cache.trial_values)
    contrast(prior, state, f, cache.trial_values, cache.trial_residual)
    trial = cache.trial_residual[field.first_contrast : field.end_contrast]
    new_squares = dot(trial, trial)
    variance = state.hyper[f, VARIANCE]
    new_variance = variance * (field.variance_b + new_squares / 2) / (field.variance_b + squares / 2)
    log_ratio = weight + _variance_log_density(prior, f, new_variance, new_squares)
    log_ratio -= cache.node_weight[f] + _variance_log_density(prior, f, variance, squares)
    if accepts(log_ratio, rng):
        state.hyper[f, DEPENDENCE], state.hyper[f, VARIANCE] = new, new_variance
        cache.node_weight[f] = weight
        for entry in range(np.uint64(prior.starts[f, 0]), np.uint64(prior.starts[f, -1])):
            cache.values[entry] = cache.trial_values[entry]
        for row in range(len(trial)):
            cache.residual[field.first_contrast + row] = trial[row]
        summarise_columns(prior, cache, f)


@inner
def update_hyperparameters(
    prior: Prior, state: State, cache: Cache, sweep: int, rng: np.random.Generator
) -> None:
    for f in range(len(prior.settings)):
        field = prior.settings[f]
        if field.has_mean:
            _update_mean(prior, state, cache, f, rng)
        residual = cache.residual[field.first_contrast : field.end_contrast]
        squares = dot(residual, residual)
        _update_variance(prior, state, f, squares, rng)
        if field.n_nodes > 1 and sweep % DEPENDENCE_INTERVAL == 0:
            _update_dependence(prior, state, cache, f, squares, rng)
