"""The likelihood's curvature, from differences of its gradient, as a positive semidefinite matrix.

It is taken in the innovations c[t] = m[t] - rho m[t - 1]. There it is diagonal where the lag term is an
observed residual, and nearly banded where the series is latent, so a few differences find all of it. And
the predictor is linear in rho at fixed c, so the result is the Gauss-Newton matrix and not the Hessian,
which a residual can make indefinite.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from twostage_stan.inputs.dataset import Panel
from twostage_stan.jit import compiled, inner
from twostage_stan.model.families import FAMILIES
from twostage_stan.model.parameters import Link
from twostage_stan.model.spec import Model
from twostage_stan.stan.codegen.data import response_rows
from twostage_stan.stan.likelihood import Likelihood

LATENT_BAND = 8  # periods over which a latent series' innovations are taken to depend on each other
# The step of the differences, and the most of a scalar's curvature that the rows may explain. On a ridge they
# explain nearly all, which a closed-form gradient can resolve and a quadrature's cannot.
_CLOSED_FORM, _QUADRATURE = (1e-6, 1.0), (1e-4, 0.98)
_LEAST_PIVOT = 0.2  # as a share of its diagonal entry
_FIRST_SHIFT = 1e-4  # as a share of the largest one


class Curvature(NamedTuple):
    """Minus the second derivatives by m and the scalars."""

    band: np.ndarray  # (row, distance back)
    cross: np.ndarray  # (row, scalar)
    corner: np.ndarray  # (site, scalar, scalar)


def persistence(link: Link, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`rho`, and its slope by `gamma`."""
    rho = np.tanh(gamma) if link == "tanh" else (1 + np.tanh(gamma / 2)) / 2
    return rho, np.maximum(1 - rho**2 if link == "tanh" else rho * (1 - rho), 1e-9)


@compiled
def _accumulated(values: np.ndarray, carried: np.ndarray) -> np.ndarray:
    """The m whose innovations are `values`."""
    result = values.copy()
    for row in range(1, len(result)):
        result[row] += carried[row] * result[row - 1]
    return result


@compiled
def _by_innovations(by_m: np.ndarray, carried: np.ndarray) -> np.ndarray:
    result = by_m.copy()
    for row in range(len(result) - 2, -1, -1):
        result[row] += carried[row + 1] * result[row + 1]
    return result


@inner
def _factorised(band: np.ndarray, shift: float, factor: np.ndarray) -> bool:
    """Whether one site's band, with `shift` on its diagonal, has a Cholesky factor with no tiny pivot."""
    for row in range(len(band)):
        reach, pivot = min(band.shape[1] - 1, row), band[row, 0] + shift
        for back in range(reach, 0, -1):
            value = band[row, back]
            for further in range(back + 1, reach + 1):
                value -= factor[row, further] * factor[row - back, further - back]
            factor[row, back] = value / factor[row - back, 0]
            pivot -= factor[row, back] ** 2
        if not pivot > _LEAST_PIVOT * (band[row, 0] + shift):
            return False
        factor[row, 0] = np.sqrt(pivot)
    return True


@compiled
def _make_positive(band: np.ndarray, cross: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Raise the band's diagonal until it is positive definite. Returns each site's cross' band^-1 cross."""
    n_scalars, factor, solved = cross.shape[1], np.zeros(band.shape), np.zeros(cross.shape)
    explained = np.zeros((len(starts) - 1, n_scalars, n_scalars))
    for row in range(len(band)):
        if not band[row, 0] > 0:
            band[row], cross[row] = 0, 0
    for site in range(len(starts) - 1):
        first, last, shift = starts[site], starts[site + 1], 1e-200
        while shift < np.inf and not _factorised(band[first:last], shift, factor[first:last]):
            shift = max(2 * shift, _FIRST_SHIFT * band[first:last, 0].max())
        for row in range(first, last):
            band[row, 0] += shift
            for j in range(n_scalars):
                value = cross[row, j]
                for back in range(1, min(band.shape[1] - 1, row - first) + 1):
                    value -= factor[row, back] * solved[row - back, j]
                solved[row, j] = value / factor[row, 0]
            for j in range(n_scalars):
                for k in range(n_scalars):
                    explained[site, j, k] += solved[row, j] * solved[row, k]
    return explained


@compiled
def _in_m(band: np.ndarray, cross: np.ndarray, carried: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J' band J and J' cross, where c = J m."""
    wider, moved = np.zeros((len(band), band.shape[1] + 1)), cross.copy()
    for row in range(len(band)):
        for back in range(min(band.shape[1], row + 1)):
            value, earlier = band[row, back], row - back
            wider[row, back] += value
            wider[row, back + 1] -= carried[earlier] * value
            if carried[row] != 0:
                wider[row - 1, back] += carried[row] * carried[earlier] * value
                if back > 0:
                    wider[row - 1, back - 1] -= carried[row] * value * (2 if back == 1 else 1)
        if carried[row] != 0:
            for j in range(cross.shape[1]):
                moved[row - 1, j] -= carried[row] * cross[row, j]
    return wider, moved


class Surveyor:
    def __init__(self, model: Model, panel: Panel, likelihood: Likelihood) -> None:
        self._model, self._likelihood, family = model, likelihood, FAMILIES[model.family]
        self._site, self._unit = np.nonzero(panel.observed)[0], family.defaults(panel).unit
        self._starts = np.append(0, np.cumsum(likelihood.n_rows))
        self._place = np.arange(len(self._site)) - self._starts[self._site]
        self._gap = response_rows(model, panel, panel.observed).get("gap", self._place * 0)
        self._reach = LATENT_BAND if family.latent and model.lag else 0
        self._step, self._most_explained = _QUADRATURE if family.latent else _CLOSED_FORM
        self.gradients = 2 * self._reach + 2 + len(model.scalars)  # that a survey costs

    def _gradient(
        self, m: np.ndarray, scalars: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By the innovations and by the scalars, with rho for gamma. Then rho^gap, and each link's slope."""
        _, by_m, by_scalars = self._likelihood.gradient(m, scalars, False)
        carried, slopes = np.zeros(len(m)), np.ones(scalars.shape)
        if self._model.lag:
            rho, slopes[:, 0] = persistence(self._model.link, scalars[:, 0])
            carried = np.power(rho[self._site], self._gap, out=rho[self._site], where=self._gap > 1) * (
                self._place > 0
            )
        return _by_innovations(by_m, carried), by_scalars / slopes, carried, slopes

    def at(self, m: np.ndarray, scalars: np.ndarray) -> Curvature:
        by_c, by_scalars, carried, slopes = self._gradient(m, scalars)
        reach, period, step = self._reach, 2 * self._reach + 1, self._step * self._unit
        # Rows a whole period apart are moved together, and each row feels the nearest of them.
        felt = np.empty((period, len(m)))
        for colour in range(period):
            moved = m + _accumulated(step * (self._place % period == colour), carried)
            felt[colour] = (by_c - self._gradient(moved, scalars)[0]) / step
        band, rows = np.zeros((len(m), reach + 1)), np.arange(len(m))
        for back in range(reach + 1):
            both = (
                felt[(self._place - back) % period, rows]
                + felt[self._place % period, np.maximum(rows - back, 0)]
            )
            band[:, back] = (
                both / 2 * (self._place >= back) * (1 - back / (reach + 1))
            )  # a taper keeps it positive

        cross, corner = np.empty((len(m), scalars.shape[1])), np.empty((*scalars.shape, scalars.shape[1]))
        for j, unit in enumerate(np.eye(scalars.shape[1])):
            moved_c, moved_scalars, *_ = self._gradient(m, scalars + self._step * unit)
            cross[:, j], corner[:, :, j] = (
                (by_c - moved_c) / self._step,
                (by_scalars - moved_scalars) * slopes / self._step,
            )
        explained = _make_positive(band, cross, self._starts)
        if scalars.shape[1]:
            corner, shrinkage = _settle_corner(corner, explained, self._most_explained)
            cross *= shrinkage[self._site]
        band, cross = _in_m(band, cross, carried)
        return Curvature(band[:, : reach + 1 + self._model.lag], cross, corner)

    def matrix(self, curvature: Curvature) -> sparse.csr_array:
        """On m, then the scalars site after site. It is zero at sites without rows."""
        (n_rows, width), (n_sites, n) = curvature.band.shape, curvature.corner.shape[:2]
        rows, scalars = np.arange(n_rows)[:, None], n_rows + np.arange(n_sites * n).reshape(n_sites, n)
        halved = np.where(np.arange(width) == 0, 0.5, self._place[:, None] >= np.arange(width))
        has_rows = np.diff(self._starts)[:, None, None] > 0
        parts = [
            (rows, np.maximum(rows - np.arange(width), 0), curvature.band * halved),
            (rows, scalars[self._site], curvature.cross),
            (scalars[:, :, None], scalars[:, None], curvature.corner * has_rows / 2),
        ]
        at, of, values = (
            np.concatenate([one.ravel() for one in same])
            for same in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        half = sparse.csr_array((values, (at, of)), (n_rows + scalars.size,) * 2)
        return half + half.T

    def pattern(self) -> sparse.csr_array:
        n_rows, n = len(self._site), len(self._model.scalars)
        shapes = (n_rows, self._reach + 1 + self._model.lag), (n_rows, n), (len(self._starts) - 1, n, n)
        return self.matrix(Curvature._make(map(np.ones, shapes)))


def _settle_corner(corner: np.ndarray, explained: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """A corner, and a factor for each scalar's cross terms, with which each site's matrix is semidefinite."""
    corner = (corner + corner.mT) / 2
    own = np.abs(np.diagonal(corner, axis1=1, axis2=2)) + 1e-12
    taken = np.diagonal(explained, axis1=1, axis2=2)
    # Where the rows explain far more than there is, the cross terms are a residual's noise.
    shrinkage = np.minimum(most * own / (taken + 1e-300), 1)
    explained = explained * shrinkage[:, None] * shrinkage[:, :, None]
    scale = np.sqrt(own[:, None] * own[:, :, None])
    values, vectors = np.linalg.eigh((corner - explained) / scale)
    return explained + (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT * scale, shrinkage
