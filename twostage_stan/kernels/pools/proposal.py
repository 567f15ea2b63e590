"""The density that a site's candidates are drawn from, and how it is learned from posterior draws.

It is a triangular map of independent logistic variables l. Each is bent by a piecewise-linear quantile
function into z, which carries skewness and leaves exponential tails. The first few parameters are pivots.
The others start as e = factor z, and then each pivot, the last first, reshapes all that follow it:

    e[j] <- centre[j] + slope[j] s + bend[j, s > 0] hump(s) + exp(scale_slope[j] clip(s)) e[j],

where s = z[pivot].

The pivots are `gamma` and the extras. As `rho` nears 1 it bends and widens the distribution of the
coefficients, and zero inflation trades against the intercept along a curve: no ellipse follows either.

A probability is proposed as sqrt(-log(1 - p)), not as its logit. Its posterior is then near normal even
when it piles up at zero, and what it does to the intercept is a parabola. Candidates below zero get no
weight.

A share of the candidates have all of z stretched. That bounds the weights where several parameters are
far out together, and where a chain would otherwise stick.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from twostage_stan.jit import inner
from twostage_stan.model.spec import Model

KNOTS = np.arange(-4.0, 5.0)  # in l; the outermost are the 1.8% and 98.2% points
_NORMAL_QUANTILES = ndtri(expit(KNOTS))
STRETCHED_SHARE = 0.25
_WIDEN = 1.02  # too wide costs a little everywhere; too narrow traps a chain in the tails
_BEND_REACH, _SCALE_REACH = 1.5, 3.0  # in sds of the pivot
_LEAST_TAIL = 0.55  # dz/dl beyond the knots; the normal's is 0.4 and falling
_VALUES_AT_ONCE = 200_000


class Roles(NamedTuple):
    pivots: Sequence[int]
    probabilities: Sequence[int]  # the parameters that are logits


def roles_in(model: Model) -> Roles:
    """The pivots are `gamma`, or failing that another field, and up to two extras, the last first."""
    layout, columns = model.layout, range(len(model.labels))
    field = columns[layout.columns("gamma")] or columns[layout.fields][-1:]
    probabilities = [layout.column(extra.name) for extra in model.extras if extra.support == "unit"]
    return Roles([*field, *reversed(columns[layout.extras])][:3], probabilities)


class Proposal(NamedTuple):
    """Arrays have a leading site axis. Parameters are in the order `order`, the pivots first."""

    order: np.ndarray
    is_probability: np.ndarray
    centre: np.ndarray  # (site, pivot, parameter)
    slope: np.ndarray  # (site, pivot, parameter); with `centre`, it also places the pivot itself
    bend: np.ndarray  # (site, pivot, parameter, side)
    scale_slope: np.ndarray  # (site, pivot, parameter)
    factor: np.ndarray  # (site, parameter, parameter), lower triangular; the pivots' part is unused
    quantiles: np.ndarray  # (site, parameter, knot + 4): z at KNOTS, and two units beyond each end

    @classmethod
    def joined(cls, parts: Sequence["Proposal"]) -> "Proposal":
        return cls._make(
            [*parts[0][:2], *map(np.concatenate, zip(*(part[2:] for part in parts), strict=True))]
        )

    def shifted(self, shift: np.ndarray) -> "Proposal":
        centre = self.centre.copy()
        slopes = np.where(self.is_probability, _root_slope(centre[:, 0]), 1)
        centre[:, 0] += shift[:, self.order] * slopes
        return self._replace(centre=centre)


def _root_hazard(logit: np.ndarray) -> np.ndarray:
    return np.sqrt(np.logaddexp(0, np.maximum(logit, -60)))


def _root_slope(root: np.ndarray) -> np.ndarray:
    """The derivative of `_root_hazard`, where its value is `root`."""
    return -np.expm1(-(root**2)) / (2 * np.maximum(np.abs(root), 1e-30))


@inner
def stretch(n_parameters: int) -> float:
    """About two sds of the log length of z, so that the two parts of the mixture just overlap."""
    return math.exp(1.4 / math.sqrt(max(n_parameters, 3)))


@inner
def hump(s: float) -> float:
    """s^2, continued as a straight line."""
    capped = abs(s) if abs(s) < _BEND_REACH else _BEND_REACH
    return capped * (2 * abs(s) - capped)


@inner
def clip(s: float) -> float:
    s = s if s > -_SCALE_REACH else -_SCALE_REACH
    return s if s < _SCALE_REACH else _SCALE_REACH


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


def _plain(n_sites: int, n: int, roles: Roles) -> Proposal:
    pivots = roles.pivots
    order, layers = np.array([*pivots, *(j for j in range(n) if j not in pivots)]), (n_sites, len(pivots), n)
    shapes = (layers, layers, (*layers, 2), layers, (n_sites, n, n), (n_sites, n, len(KNOTS) + 4))
    return Proposal._make([order, np.isin(order, roles.probabilities), *map(np.zeros, shapes)])


def _on_own_scale(
    proposal: Proposal, mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Moments in the proposal's order and, to first order, on its scale."""
    order, mean = proposal.order, mean[:, proposal.order]
    slopes = np.where(proposal.is_probability, _root_slope(_root_hazard(mean)), 1)
    covariance = covariance[:, order][:, :, order] * slopes[:, None] * slopes[..., None]
    return np.where(proposal.is_probability, _root_hazard(mean), mean), covariance


def from_gaussian(mean: np.ndarray, covariance: np.ndarray, roles: Roles, widen: float) -> Proposal:
    proposal = _plain(len(mean), mean.shape[1], roles)
    proposal.centre[:, 0], covariance = _on_own_scale(proposal, mean, covariance)
    proposal.factor[:] = np.linalg.cholesky(covariance)
    proposal.slope[:] = proposal.factor.mT[:, : len(roles.pivots)]
    proposal.quantiles[:] = _with_tails(widen * _NORMAL_QUANTILES)
    return proposal


def learn(
    draws: np.ndarray,
    ess: np.ndarray,
    previous: np.ndarray,
    roles: Roles,
    widen: np.ndarray | float = 1.0,
) -> tuple[Proposal, np.ndarray]:
    """The proposal that fits `draws` (draw, site, parameter), and the covariance it rests on.

    A site's draws are worth `ess` independent ones. The fewer, the more of the `previous` covariance
    is kept, so that a stuck site cannot collapse, and the plainer and wider the shape.
    """
    n_draws, n_sites, n = draws.shape
    proposal, covariance = _plain(n_sites, n, roles), np.empty_like(previous)
    pivots = roles.pivots
    scores = np.clip(ndtri((np.arange(n_draws) + 0.5) / n_draws), -2.5, 2.5)
    to_hermite = np.linalg.pinv(_hermite(scores))
    size = max(1, _VALUES_AT_ONCE // (n_draws * n))

    for first in range(0, n_sites, size):
        sites = slice(first, first + size)
        x = np.ascontiguousarray(draws[:, sites].transpose(1, 2, 0), dtype=np.float64)
        covariance[sites] = _Fitter(ess[sites], previous[sites]).covariance(x)
        fitter = _Fitter(ess[sites], _on_own_scale(proposal, x.mean(axis=2), previous[sites])[1])
        x = np.take(x, proposal.order, axis=1)
        x[:, proposal.is_probability] = _root_hazard(x[:, proposal.is_probability])
        part = Proposal._make([*proposal[:2], *(values[sites] for values in proposal[2:])])
        for p in range(len(pivots)):
            fitter.remove_pivot(
                x[:, p:],
                part.centre[:, p, p:],
                part.slope[:, p, p:],
                part.bend[:, p, p:],
                part.scale_slope[:, p, p:],
            )
        rest = slice(len(pivots), None)
        part.factor[:, rest, rest] = np.linalg.cholesky(fitter.covariance(x[:, rest]))
        x[:, rest] = np.linalg.inv(part.factor[:, rest, rest]) @ x[:, rest]
        part.quantiles[:] = _with_tails(fitter.quantiles(np.sort(x.astype(np.float32), axis=2) @ to_hermite))
    proposal.quantiles[:] *= np.reshape(widen, (-1, 1, 1))
    return proposal, covariance


def _hermite(x: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(x), x, x**2 - 1, x**3 - 3 * x])


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a @ b.mT / a.shape[2]


class _Fitter:
    """Works on arrays shaped (site, parameter, draw)."""

    def __init__(self, ess: np.ndarray, previous: np.ndarray) -> None:
        self._ess, self._previous = ess[:, None, None], previous
        self._kept = 1 - self._trust(2.0 * previous.shape[1])

    def _trust(self, half: float) -> np.ndarray:
        return self._ess / (self._ess + half)

    def covariance(self, x: np.ndarray) -> np.ndarray:
        centred = x - x.mean(axis=2, keepdims=True)
        blend = (1 - self._kept) * _products(centred, centred) + self._kept * self._previous
        return blend * (1 + 1e-10 * np.eye(x.shape[1]))

    def remove_pivot(
        self, x: np.ndarray, centre: np.ndarray, slope: np.ndarray, bend: np.ndarray, scale_slope: np.ndarray
    ) -> None:
        """Fill in the layer of the pivot x[:, 0], and undo it in x."""
        centre[:] = x.mean(axis=2)
        covariance, old = self.covariance(x), self._previous
        self._previous = (old - old[:, :, :1] * old[:, :1] / old[:, :1, :1])[:, 1:, 1:]
        slope[:] = covariance[:, 0] / np.sqrt(covariance[:, 0, :1])
        x -= centre[..., None]
        s, e = x[:, :1], x[:, 1:]
        s /= slope[:, :1, None]
        e -= slope[:, 1:, None] * s

        # The bends are fitted, with a ridge, to what of the humps a constant and a slope cannot explain.
        capped = np.minimum(np.abs(s), _BEND_REACH)
        humps = capped * (2 * np.abs(s) - capped) * np.concatenate([s <= 0, s > 0], axis=1)
        level, tilt = humps.mean(axis=2, keepdims=True), _products(humps, s) / (_products(s, s) + 1e-9)
        humps -= level + tilt * s
        ridge = (0.002 + 8 / (self._ess + 1)) * np.eye(2)
        bends = _products(e, humps) @ np.linalg.inv(_products(humps, humps) + ridge)
        e -= bends @ humps
        bend[:, 1:] = bends
        centre[:, 1:] -= (bends @ level)[..., 0]
        slope[:, 1:] -= (bends @ tilt)[..., 0]

        # If the size of e is exp(c s) for normal s, then c = cov(|e|, s) / mean |e|.
        size, clips = np.abs(e), np.clip(s, -_SCALE_REACH, _SCALE_REACH)
        rates = _products(size, clips - clips.mean(axis=2, keepdims=True)) / (
            size.mean(axis=2, keepdims=True) + 1e-300
        )
        scale_slope[:, 1:] = np.clip(self._trust(60.0) * rates, -0.7, 0.7)[..., 0]
        e *= np.exp(-scale_slope[:, 1:, None] * clips)

    def quantiles(self, shape: np.ndarray) -> np.ndarray:
        """From the sorted draws' Hermite coefficients: raw quantiles would copy a sticky chain's lumps."""
        skew, tail = (self._trust(100.0) * shape[..., k, None] for k in (2, 3))
        _, plain, square, cube = _hermite(_NORMAL_QUANTILES)
        rough = plain + np.clip(skew, -0.3, 0.3) * square + np.clip(tail, 0, 0.1) * cube
        steps = np.maximum(np.diff(rough, axis=2), 0.4 * np.diff(plain))
        rising = np.concatenate([np.zeros_like(skew), np.cumsum(steps, axis=2)], axis=2)
        middle = slice(len(KNOTS) // 2, len(KNOTS) // 2 + 1)
        return (rising - rising[..., middle] + rough[..., middle]) * (_WIDEN + 0.3 * (1 - self._trust(50.0)))
