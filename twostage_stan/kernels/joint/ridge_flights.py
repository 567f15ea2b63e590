"""Flights along the ridge on which `rho`, the coefficients and their sds rise together.

Such a flight moves the coordinates of products.py, and with them each field's sd: over a whole map the
coefficients pin their sds, and the sds would hold them back. Its Gaussian is fixed. That has the
Gauss-Newton curvature in these coordinates, averaged over some draws, and not taken at their centre: only
at each draw does a field's spread cancel against its sd.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from twostage_stan.kernels.joint.approximation import Approximation, State
from twostage_stan.kernels.joint.factoring import Joint, Quadratic, factorised
from twostage_stan.kernels.joint.gaussians import SPARSE_FORMS, is_variance
from twostage_stan.kernels.joint.hamiltonian import Space
from twostage_stan.kernels.joint.posterior import Priors
from twostage_stan.kernels.joint.products import Products
from twostage_stan.kernels.scalar_priors import log_priors
from twostage_stan.model.families import FAMILIES

_LEAST_CURVATURE = 1.0  # of the average gamma, which is a variable twice over, and of each log sd


def may_have_ridge(joint: Joint) -> bool:
    """A latent series is left out: its curvature is too rough to find a ridge by.

    So are effects. One of time competes with `rho`, and chains that start on the ridge stay in the mode
    where `rho` has won, which may be a minor one.
    """
    model = joint.model
    return (
        model.lag
        and "Intercept" in model.field_terms
        and not (FAMILIES[model.family].latent or model.effects)
    )


class RidgeSpace(Space):
    """A point is w, the average `gamma`, and then the fields' unconstrained sds or variances."""

    def __init__(
        self, joint: Joint, products: Products, quadratic: Quadratic, hyper: np.ndarray, held: bool
    ) -> None:
        self.products, self._quadratic, self._size = products, quadratic, joint.vector.size
        fields = [k for k, field in enumerate(joint.model.fields) if field.spatial not in SPARSE_FORMS]
        fields = [] if held else fields
        self._which = np.array([joint.hyper_slices[k].start for k in fields], int)
        self._owner, self._log_det_slopes = np.full(self._size, len(fields)), np.zeros(len(fields))
        self._powers = np.array([0.5 if is_variance(joint.hyperparameters[k]) else 1 for k in self._which])
        for number, k in enumerate(fields):
            part, (first, *others) = (
                joint.gaussians[k],
                joint.natural(hyper[joint.hyper_slices[k]], joint.hyper_slices[k]),
            )
            self._owner[part.variables] = number
            self._log_det_slopes[number] = (
                part.at([math.e * first, *others])[1] - part.at([first, *others])[1]
            )

    def point(self, v: np.ndarray, priors: Priors) -> np.ndarray:
        return np.append(self.products.straighten(v), priors.hyper[self._which])

    def enter(self, state: State) -> tuple[np.ndarray, float]:
        point = self.point(state.v, state.priors)
        return point, self.products.bend(point[: self._size + 1]).log_jacobian

    def gradient(self, joint: Joint, priors: Priors, point: np.ndarray) -> np.ndarray | None:
        bent, spreads = self.products.bend(point[: self._size + 1]), point[self._size + 1 :]
        if (gradient := joint.gradient(bent.v, None)) is None:
            return None
        tighter = np.append(np.exp(2 * self._powers * (priors.hyper[self._which] - spreads)), 1)
        pull = joint.pull(bent.v, priors) * tighter[self._owner]
        by_spreads = self._powers * np.bincount(self._owner, pull * bent.v, len(tighter))[:-1]
        by_spreads += self._log_det_slopes + log_priors(joint.hyper_forms[self._which], spreads)[1]
        return np.append(self.products.pull_back(bent, gradient - pull), by_spreads)

    def leave(self, joint: Joint, state: State, point: np.ndarray) -> tuple[State, float] | None:
        bent, hyper = self.products.bend(point[: self._size + 1]), state.priors.hyper.copy()
        hyper[self._which] = point[self._size + 1 :]
        priors = joint.priors_at(hyper)
        if priors is None or (gaussian := joint.approximation(self._quadratic, priors)) is None:
            return None
        return State(bent.v, joint.log_density(bent.v, priors), priors, gaussian), bent.log_jacobian

    def curvature(self, joint: Joint, v: np.ndarray, priors: Priors) -> sparse.csr_array:
        n, scaled = len(self._which), np.flatnonzero(self._owner < len(self._which))
        moved = self.products.jacobian(self.products.bend(self.products.straighten(v)))
        owners = self._owner[scaled]
        shrunk = sparse.csr_array((-self._powers[owners] * v[scaled], (scaled, owners)), (len(v), n))
        felt, moved = (
            sparse.hstack([moved, part], "csr") for part in (shrunk, sparse.csr_array(shrunk.shape))
        )
        likelihood = joint.curvature_in_v(joint.surveyor.at(*joint.design.predict(v)), v)
        return moved.T @ likelihood @ moved + felt.T @ joint.precision(priors) @ felt


def ridge_space(
    joint: Joint,
    quadratic: Quadratic,
    draws: Sequence[tuple[np.ndarray, Priors]],
    n_surveys: int,
    held: bool = False,
) -> tuple[Space, Approximation] | None:
    """Fitted to `draws` of v and the priors, of which `n_surveys` give the curvature. `held` sds stay put."""
    size, lower = joint.vector.size, sparse.csr_array(quadratic.lower)
    likelihood = lower + sparse.triu(lower.T, 1)
    precision = np.median([joint.precision(priors).diagonal() for _, priors in draws], axis=0)

    def about(centre: np.ndarray) -> Products:
        return Products(joint.vector, joint.dataset.panel, centre, likelihood, precision)

    products = about(np.mean([v for v, _ in draws], axis=0))  # which is off the ridge, as a curve's mean is
    products = about(np.mean([products.straighten(v)[:-1] for v, _ in draws], axis=0))
    space = RidgeSpace(joint, products, quadratic, draws[0][1].hyper, held)
    points = [space.point(*draw) for draw in draws]
    gradients = [
        space.gradient(joint, priors, point) for (_, priors), point in zip(draws, points, strict=True)
    ]
    if any(gradient is None for gradient in gradients):
        return None
    chosen = np.unique(np.linspace(0, len(draws) - 1, n_surveys).astype(int))
    matrix: sparse.csr_array = sum(space.curvature(joint, *draws[k]) for k in chosen) / len(chosen)
    matrix += sparse.diags_array(_LEAST_CURVATURE * (np.arange(matrix.shape[0]) >= size))
    constraints = sparse.block_array(
        [[joint.constraints, None], [products.average[None], -np.ones((1, 1))]], format="csr"
    )
    constraints.resize(constraints.shape[0], matrix.shape[0])
    linear = np.array(gradients).mean(axis=0) + matrix @ np.mean(points, axis=0)
    gaussian = factorised(
        matrix, linear, constraints, [*joint.vector.scalars.values(), *range(size, len(linear))]
    )
    return None if gaussian is None else (space, gaussian)
