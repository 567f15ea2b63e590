"""Fresh candidates around the occupied one, which is what makes a finite pool exact.

In the proposal's uniform coordinates a pool is u XOR G: u is the chain's current point, and G is a
randomly scrambled Sobol net together with its mirror image. G is a group, so every member of the pool
generates the same pool. Choosing among the members by weight is therefore a Gibbs step on the exact
posterior, for any pool size and any proposal, while the net's evenness cancels most of the pool's noise.
"""

import math
from functools import cache

import numpy as np

from twostage_stan.jit import compiled, inner
from twostage_stan.stage_one.proposal import KNOTS, Proposal, clip, hump

MAX_SIZE = 2**14
_DIGITS = MAX_SIZE.bit_length() - 2
_BITS = 52
_ONES = (1 << _BITS) - 1
_FIRST_KNOT = KNOTS[0] - 2
_LAST_SEGMENT = len(KNOTS) + 2


@cache
def _directions(n_parameters: int) -> np.ndarray:
    """Sobol's generators, (parameter, digit), as integers of _DIGITS bits."""
    from scipy.stats import qmc

    points = qmc.Sobol(n_parameters, scramble=False, bits=_DIGITS).random_base2(_DIGITS)
    return np.ascontiguousarray((points[2 ** np.arange(1, _DIGITS + 1) - 1].T * 2**_DIGITS).astype(np.int64))


def draw_candidates(
    proposal: Proposal,
    current: np.ndarray,
    firsts: np.ndarray,
    sizes: np.ndarray,
    rng: np.random.Generator,
    points: np.ndarray,
    log_density: np.ndarray,
) -> None:
    """Fill `sizes[i]` rows (a power of two, or 0) from `firsts[i]` with site i's pool, `current[i]` first."""
    _draw(proposal, _directions(current.shape[1]), current, firsts, sizes, rng, points, log_density)


@compiled
def _locate(proposal: Proposal, site: int, point: np.ndarray) -> tuple[np.ndarray, float]:
    """The point's uniform coordinates as integers, and its log density but for the map's volume."""
    n = len(point)
    z, bits = np.empty(n), np.empty(n, np.int64)
    z[0] = s = (point[proposal.order[0]] - proposal.centre[site, 0]) / proposal.slope[site, 0]
    log_density = 0.0
    for j in range(n):
        if j > 0:
            trend = proposal.centre[site, j] + proposal.slope[site, j] * s + proposal.bend[site, j] * hump(s)
            e = (point[proposal.order[j]] - trend) * math.exp(-proposal.flare[site, j] * clip(s))
            for k in range(1, j):
                e -= proposal.factor[site, j, k] * z[k]
            z[j] = e / proposal.factor[site, j, j]
        quantiles = proposal.quantiles[site, j]
        segment = 0
        while segment < _LAST_SEGMENT and z[j] > quantiles[segment + 1]:
            segment += 1
        width = quantiles[segment + 1] - quantiles[segment]
        logit = _FIRST_KNOT + segment + (z[j] - quantiles[segment]) / width
        bits[j] = min(int(2.0**_BITS / (1 + math.exp(-logit))), _ONES)
        log_density -= abs(logit) + 2 * math.log1p(math.exp(-abs(logit))) + math.log(width)
        log_density -= proposal.flare[site, j] * clip(s)
    return bits, log_density


@inner
def _scramble(directions: np.ndarray, digits: int, generators: np.ndarray, rng: np.random.Generator) -> None:
    """Multiply each parameter's generators by a random unit lower-triangular bit matrix."""
    for j in range(len(directions)):
        generators[j, 0] = _ONES  # the mirror, u -> 1 - u
        generators[j, 1:] = 0
        for digit in range(digits):
            leading = 1 << (_BITS - 1 - digit)
            column = leading | int(rng.random() * leading)
            for g in range(digits):
                generators[j, g + 1] ^= column * (directions[j, g] >> (_DIGITS - 1 - digit) & 1)


@compiled
def _draw(
    proposal: Proposal,
    directions: np.ndarray,
    current: np.ndarray,
    firsts: np.ndarray,
    sizes: np.ndarray,
    rng: np.random.Generator,
    points: np.ndarray,
    log_density: np.ndarray,
) -> None:
    n = current.shape[1]
    generators, z = np.empty((n, _DIGITS + 1), np.int64), np.empty(n)
    order, centre, slope, bend, flare, factor, quantiles = proposal
    for site in range(len(sizes)):
        first, size = firsts[site], sizes[site]
        if size == 0:
            continue
        bits, log_density[first] = _locate(proposal, site, current[site])
        for j in range(n):
            points[first, j] = current[site, j]
        _scramble(directions, int(math.log2(size) + 0.5) - 1, generators, rng)
        log_volume = math.log(abs(slope[site, 0])) + np.log(np.diag(factor[site])[1:]).sum()
        log_density[first] -= log_volume
        total_flare = flare[site].sum()
        for k in range(1, size):
            flip = 0  # Gray code: each point is one generator away from the last
            while not k >> flip & 1:
                flip += 1
            density = 1.0
            for j in range(n):
                bits[j] ^= generators[j, flip]
                below, above = (bits[j] + 0.5) * 2.0**-_BITS, (_ONES - bits[j] + 0.5) * 2.0**-_BITS
                position = math.log(below / above) - _FIRST_KNOT
                segment = min(max(int(position), 0), _LAST_SEGMENT)
                width = quantiles[site, j, segment + 1] - quantiles[site, j, segment]
                z[j] = quantiles[site, j, segment] + width * (position - segment)
                density *= below * above / width
            s = z[0]
            humped, clipped = hump(s), clip(s)
            points[first + k, order[0]] = centre[site, 0] + slope[site, 0] * s
            for j in range(1, n):
                e = 0.0
                for m in range(1, j + 1):
                    e += factor[site, j, m] * z[m]
                trend = centre[site, j] + slope[site, j] * s + bend[site, j] * humped
                points[first + k, order[j]] = trend + math.exp(flare[site, j] * clipped) * e
            log_density[first + k] = math.log(density) - total_flare * clipped - log_volume
