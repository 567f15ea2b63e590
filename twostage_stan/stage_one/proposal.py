"""The density that a site's candidates are drawn from, and how it is learned from posterior draws.

It is a triangular map of independent logistic variables l. Each is bent by a piecewise-linear quantile
function into z, which carries skewness and leaves exponential tails. With s = z[pivot] and e = factor z,

    x[j] = centre[j] + slope[j] s + bend[j] hump(s) + exp(flare[j] clip(s)) e[j],

where the pivot has only a slope. The pivot is `gamma`: as `rho` nears 1 it bends and widens the
distribution of the coefficients, a funnel that no ellipse follows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from twostage_stan.jit import compiled, inner

KNOTS = np.arange(-4.0, 5.0)  # in l; the outermost are the 1.8% and 98.2% points
_NORMAL_QUANTILES = ndtri(expit(KNOTS))
_WIDEN = 1.1  # too wide costs a little everywhere; too narrow traps a chain in the tails
_REACH = 3.0  # the pivot's effect on the others stops growing this many sds out
_LEAST_TAIL = 0.55  # dz/dl beyond the knots; the normal's is 0.4 and falling


class Proposal(NamedTuple):
    """Arrays have a leading site axis. Parameters are in the order `order`, the pivot first."""

    order: np.ndarray
    centre: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    flare: np.ndarray
    factor: np.ndarray  # (site, parameter, parameter), lower triangular; row and column 0 are unused
    quantiles: np.ndarray  # (site, parameter, knot + 4): z at KNOTS, and two units beyond each end


@inner
def hump(s: float) -> float:
    """s^2 - 1, continued as a straight line."""
    size = abs(s)
    return size * size - 1 if size < _REACH else _REACH * (2 * size - _REACH) - 1


@inner
def clip(s: float) -> float:
    return min(max(s, -_REACH), _REACH)


def _with_tails(quantiles: np.ndarray) -> np.ndarray:
    steps = np.diff(quantiles, axis=-1)
    left, right = (
        np.maximum(1.25 * part.mean(axis=-1, keepdims=True), _LEAST_TAIL)
        for part in (steps[..., :2], steps[..., -2:])
    )
    beyond = np.array([1.0, 3.0])  # the last 0.7% reaches twice as far, for shoulders that draws seldom show
    return np.concatenate(
        [quantiles[..., :1] - left * beyond[::-1], quantiles, quantiles[..., -1:] + right * beyond], axis=-1
    )


def from_gaussian(mean: np.ndarray, covariance: np.ndarray, pivot: int, widen: float) -> Proposal:
    n_sites, n = mean.shape
    order = np.array([pivot, *(j for j in range(n) if j != pivot)])
    factor = np.linalg.cholesky(covariance[:, order][:, :, order])
    quantiles = _with_tails(np.broadcast_to(widen * _NORMAL_QUANTILES, (n_sites, n, len(KNOTS))))
    zeros = np.zeros((n_sites, n))
    return Proposal(
        order, np.ascontiguousarray(mean[:, order]), factor[:, :, 0].copy(), zeros, zeros, factor, quantiles
    )


def learn(
    draws: np.ndarray, worth: np.ndarray, previous: np.ndarray, pivot: int
) -> tuple[Proposal, np.ndarray]:
    """The proposal that fits `draws` (draw, site, parameter), and the covariance it rests on.

    A site's draws are worth `worth` independent ones. The fewer, the more of the `previous` covariance
    is kept, so that a stuck site cannot collapse, and the plainer and wider the shape.
    """
    _, n_sites, n = draws.shape
    order = np.array([pivot, *(j for j in range(n) if j != pivot)])
    proposal = Proposal(
        order,
        *(np.zeros((n_sites, n)) for _ in range(4)),
        np.zeros((n_sites, n, n)),
        np.zeros((n_sites, n, len(KNOTS))),
    )
    covariance = np.empty_like(previous)
    inverse = np.argsort(order)
    for sites in np.array_split(np.arange(n_sites), -(-draws.size // 2_000_000)):
        x = np.ascontiguousarray(draws[:, sites][:, :, order].transpose(1, 2, 0), dtype=np.float64)
        *parts, pooled = _fit(x, worth[sites], previous[sites][:, order][:, :, order])
        for whole, part in zip(proposal[1:], parts, strict=True):
            whole[sites] = part
        covariance[sites] = pooled[:, inverse][:, :, inverse]
    return proposal._replace(quantiles=_with_tails(proposal.quantiles)), covariance


@compiled
def _features(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    humps, clips = np.empty_like(s), np.empty_like(s)
    for site in range(s.shape[0]):
        for draw in range(s.shape[1]):
            humps[site, draw], clips[site, draw] = hump(s[site, draw]), clip(s[site, draw])
    return humps, clips


def _hermite(x: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(x), x, x**2 - 1, x**3 - 3 * x])


def _fit(x: np.ndarray, worth: np.ndarray, previous: np.ndarray) -> tuple[np.ndarray, ...]:
    """x is (site, parameter, draw), pivot first."""
    n, n_draws = x.shape[1:]

    def trust(half: float) -> np.ndarray:
        return (worth / (worth + half))[:, None, None]

    def products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a @ b.transpose(0, 2, 1) / n_draws

    centre = x.mean(axis=2, keepdims=True)
    x = x - centre
    kept = 1 - trust(2.0 * n)
    covariance = (1 - kept) * products(x, x) + kept * previous
    slope = covariance[:, :, :1] / np.sqrt(covariance[:, :1, :1])
    s = x[:, :1] / slope[:, :1]
    humps, clips = (feature[:, None] for feature in _features(s[:, 0]))

    # The bend is fitted to what of the hump the constant and the slope cannot explain.
    e = x - slope * s
    hump_mean = humps.mean(axis=2, keepdims=True)
    hump_slope = products(humps, s) / (products(s, s) + 1e-9)
    rest = humps - hump_mean - hump_slope * s
    bend = trust(60.0) * products(e, rest) / (products(rest, rest) + 0.05)
    e -= bend * rest
    size = np.abs(e)
    flare = trust(60.0) * products(size, clips - clips.mean(axis=2, keepdims=True))
    flare = np.clip(flare / (size.mean(axis=2, keepdims=True) + 1e-300), -0.7, 0.7)
    flare[:, 0] = bend[:, 0] = 0
    e *= np.exp(-flare * clips)

    given_pivot = previous - previous[:, :, :1] * previous[:, :1, :] / previous[:, :1, :1]
    inner_covariance = ((1 - kept) * products(e, e) + kept * given_pivot)[:, 1:, 1:]
    factor = np.zeros_like(covariance)
    factor[:, 0, 0] = 1
    factor[:, 1:, 1:] = np.linalg.cholesky(inner_covariance * (1 + 1e-10 * np.eye(n - 1)))
    e[:, :1] = s
    z = np.sort((np.linalg.inv(factor) @ e).astype(np.float32), axis=2)

    # Raw quantiles would copy the lumps of a sticky chain. Keep only their skewness and their tails.
    scores = ndtri((np.arange(n_draws) + 0.5) / n_draws)
    shape = z @ np.linalg.pinv(_hermite(np.clip(scores, -2.5, 2.5))).astype(np.float32)
    skew, tail = (trust(100.0) * shape[..., k, None] for k in (2, 3))
    _, plain, square, cube = _hermite(_NORMAL_QUANTILES)
    quantiles = plain + np.clip(skew, -0.3, 0.3) * square + np.clip(tail, 0, 0.1) * cube
    steps = np.maximum(np.diff(quantiles, axis=2), 0.4 * np.diff(plain))
    rising = np.concatenate([np.zeros_like(skew), np.cumsum(steps, axis=2)], axis=2)
    middle = slice(len(KNOTS) // 2, len(KNOTS) // 2 + 1)
    quantiles = (rising - rising[..., middle] + quantiles[..., middle]) * (_WIDEN + 0.3 * (1 - trust(50.0)))
    return (
        (centre - bend * hump_mean)[..., 0],
        (slope - bend * hump_slope)[..., 0],
        bend[..., 0],
        flare[..., 0],
        factor,
        quantiles,
        covariance,
    )
