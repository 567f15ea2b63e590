"""The priors of single numbers, on their unconstrained scales, as `model.parameters.Form` gives them."""

import math

import numpy as np

from twostage_stan.jit import compiled, inner
from twostage_stan.model.parameters import EXP, SQUARE


@inner
def log_prior_at(form: np.ndarray, value: float) -> tuple[float, float]:
    """The log density, up to a constant, and its derivative."""
    curve, centre, slope, weight, rate = form[0], form[1], form[2], form[3], form[4]
    u = rate * (value - centre)
    if curve == SQUARE:
        height, rise = u * u, 2 * u
    elif curve == EXP:
        height = rise = math.exp(u)
    else:
        smaller = math.exp(-abs(u))
        height, rise = max(u, 0.0) + math.log(1 + smaller), (1 if u > 0 else smaller) / (1 + smaller)
    return slope * (value - centre) - weight * height, slope - weight * rate * rise


@compiled
def log_priors(forms: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Of values that each have a row of `forms`: the total, and its gradient."""
    total, gradient = 0.0, np.empty(len(values))
    for k in range(len(values)):
        density, gradient[k] = log_prior_at(forms[k], values[k])
        total += density
    return total, gradient


@compiled
def candidates_log_prior(forms: np.ndarray, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of each row of `points`, where site i has counts[i] of them. `forms` is (site, column, form)."""
    totals, first = np.zeros(len(points)), 0
    for site in range(len(counts)):
        for column in range(points.shape[1]):
            form = forms[site, column]
            if form[3] != 0:
                for k in range(first, first + counts[site]):
                    totals[k] += log_prior_at(form, np.float64(points[k, column]))[0]
        first += counts[site]
    for k in range(len(totals)):
        if not abs(totals[k]) < np.inf:
            totals[k] = -np.inf
    return totals


@compiled
def priors_of_averages(
    starts: np.ndarray, members: np.ndarray, shares: np.ndarray, forms: np.ndarray, v: np.ndarray
) -> tuple[float, np.ndarray]:
    """The total and its gradient by v. Each row of `forms` is for the average in a row of a sparse matrix."""
    gradient, total = np.zeros(len(v)), 0.0
    for single in range(len(forms)):
        average = 0.0
        for entry in range(starts[single], starts[single + 1]):
            average += shares[entry] * v[members[entry]]
        density, slope = log_prior_at(forms[single], average)
        total += density
        for entry in range(starts[single], starts[single + 1]):
            gradient[members[entry]] += shares[entry] * slope
    return total, gradient
