"""Moves that change a field's variance, and its roughness with it.

Where the data say little of a field, its roughness and its variance pin each other, and a pool holds both.
Suppose that each site's likelihood were a quadratic, and let its other parameters follow this field in fixed
ratios, since they may stand in for it. The field would then be normal, with a precision P that depends on the
variance. The move takes the field along with that normal as the variance changes, and the true likelihood
tests it. With P(t) at a share t of the way in the log variance, and m for the mean at P(1/2),

    P(3/4) (new - m) = P(1/4) (old - m) - 2 (P(3/4) - P(1/4)) m.

That needs no square root, and the move back undoes it exactly.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from twostage_stan.kernels.sweeps.hyperparameters import variance_log_density
from twostage_stan.kernels.sweeps.prior import MEAN, VARIANCE, State
from twostage_stan.kernels.sweeps.tether import contrasts, log_prior
from twostage_stan.kernels.target import Target

TRIES = 3  # of a move: with steps of about an sd, it then tends to end on the other side of the mean
_LEAST_CURVATURE = 1e-6  # of a site's likelihood, against the prior's


def _factor(matrix: sparse.sparray) -> Any:
    from scipy.sparse.linalg import splu

    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def carried(
    unit: sparse.sparray, rest: sparse.sparray, linear: np.ndarray, field: np.ndarray, old: float, new: float
) -> tuple[np.ndarray, float]:
    """The field less its prior's mean, where P is `unit` / variance + `rest`, and the log Jacobian."""
    low, half, high = (old ** (t - 1) * new**-t for t in (0.25, 0.5, 0.75))
    early, middle, late = (scale * unit + rest for scale in (low, half, high))
    mean, before, after = _factor(middle).solve(linear), _factor(early), _factor(late)
    moved = mean + after.solve(early @ (field - mean) - 2 * (high - low) * (unit @ mean))
    return moved, float(np.log(np.abs(before.U.diagonal() / after.U.diagonal())).sum())


def _log_posterior(target: Target, state: State, f: int) -> float:
    factors = target.log_factor(state.points.astype(np.float32), np.ones(target.n_sites, np.int64))
    variance = variance_log_density(target.prior, f, state.hyper[f, VARIANCE], 0.0)
    return float(factors.sum() + log_prior(target.prior, state, state.points[None])[0] + variance)


@dataclass(frozen=True)
class ScalingKernel:
    """It is exact whatever the sites' quadratics: linear . x - x' curvature x / 2."""

    field: int
    curvature: np.ndarray  # (site, parameter, parameter)
    linear: np.ndarray  # (site, parameter)
    step: float  # in the log variance, on average

    def _along(
        self, target: Target, state: State
    ) -> tuple[np.ndarray, sparse.sparray, sparse.sparray, np.ndarray]:
        """The (site, parameter) ratios, and then the first three arguments of `carried`."""
        f, n, n_fields = self.field, target.n_sites, target.n_fields
        scaled, means = contrasts(target.prior, state)
        blocks, others = self.curvature.copy(), np.delete(np.arange(state.points.shape[1]), f)
        blocks[:, range(n_fields), range(n_fields)] += scaled.power(2).sum(axis=0).reshape(n_fields, n).T
        ratios = np.ones(state.points.shape)
        ratios[:, others] = -np.linalg.solve(blocks[:, others[:, None], others], blocks[:, others, f, None])[
            ..., 0
        ]

        held = state.points - ratios * (state.points[:, f, None] - state.hyper[f, MEAN])
        own = scaled[:, f * n : (f + 1) * n]
        felt = scaled @ sparse.vstack([sparse.diags_array(ratios[:, k] * (k != f)) for k in range(n_fields)])
        pulls, unit = np.einsum("sjk,sk->sj", self.curvature, ratios), own.T @ own * state.hyper[f, VARIANCE]
        linear = (ratios * self.linear - pulls * held).sum(axis=1)
        linear -= felt.T @ (scaled @ (held[:, :n_fields].T.ravel() - means))
        curvature = np.maximum((pulls * ratios).sum(axis=1), _LEAST_CURVATURE * (unit.diagonal() + 1))
        return ratios, unit, felt.T @ felt + sparse.diags_array(curvature), linear

    def __call__(self, target: Target, state: State, rng: np.random.Generator) -> tuple[State, float]:
        f, (ratios, unit, rest, linear), accepted = self.field, self._along(target, state), 0
        height, direction = _log_posterior(target, state, f), rng.choice([-1, 1])
        for _ in range(TRIES):
            moved, old = State(state.points.copy(), state.hyper.copy()), state.hyper[f, VARIANCE]
            moved.hyper[f, VARIANCE] = new = old * math.exp(direction * self.step * rng.uniform(0.75, 1.25))
            before = state.points[:, f] - state.hyper[f, MEAN]
            after, log_jacobian = carried(unit, rest, linear, before, old, new)
            moved.points[:] += ratios * (after - before)[:, None]
            found = _log_posterior(target, moved, f)
            if -rng.exponential() < found - height + log_jacobian:
                state, height, accepted = moved, found, accepted + 1
            else:  # it keeps going until it is refused (Gustafson 1998), and so does not diffuse
                direction = -direction
        return state, accepted / TRIES
