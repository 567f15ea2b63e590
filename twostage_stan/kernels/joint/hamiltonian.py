"""Split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014) on v, at fixed hyperparameters.

The Gaussian part of the motion is a rotation, and is exact. Only what the approximation misses kicks the
momentum, so steps can be long. Rotating first and last is the better order (Casas, Sanz-Serna and Shaw
2022, "Split Hamiltonian Monte Carlo revisited").
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twostage_stan.kernels.joint.approximation import Approximation, State
from twostage_stan.kernels.joint.factoring import Joint
from twostage_stan.kernels.joint.posterior import Priors

DIVERGENT_ERROR = 1000.0  # in the energy, as in Stan
MOST_STEPS = 512
_ABSURD_GAIN = 1e9  # only rounding, after an overflow, loses so much energy
_JITTER = 0.25  # of the angle, either way


class Flight(NamedTuple):
    acceptance: float
    diverging: bool
    n_steps: int
    energy_error: float


class Space:
    """What a flight moves: here v itself. With a point goes the log Jacobian of the state by that point."""

    def enter(self, state: State) -> tuple[np.ndarray, float]:
        return state.v, 0.0

    def gradient(self, joint: Joint, priors: Priors, point: np.ndarray) -> np.ndarray | None:
        return joint.gradient(point, priors)

    def leave(self, joint: Joint, state: State, point: np.ndarray) -> tuple[State, float] | None:
        return state._replace(v=point, log_density=joint.log_density(point, state.priors)), 0.0


def _rotated(z: np.ndarray, p: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * z + sin * p, cos * p - sin * z


@dataclass(frozen=True)
class HamiltonianKernel:
    step: float  # the longest
    angle: float  # of a whole flight, on average
    gaussian: Approximation | None = None  # in place of the chain's own
    space: Space = Space()  # noqa: RUF009 (it has no state)

    def __call__(self, joint: Joint, state: State, rng: np.random.Generator) -> tuple[State, Flight]:
        gaussian, angle = self.gaussian or state.gaussian, self.angle * rng.uniform(1 - _JITTER, 1 + _JITTER)
        n_steps = min(math.ceil(angle / self.step), MOST_STEPS)
        (point, log_jacobian), step = self.space.enter(state), min(angle / n_steps, self.step)
        z, p = gaussian.whiten(point), gaussian.noise(rng)
        energy = gaussian.product(p, p) / 2 - state.log_density - log_jacobian
        for number in range(n_steps):
            z, p = _rotated(z, p, step if number else step / 2)
            if (gradient := self.space.gradient(joint, state.priors, gaussian.position(z))) is None:
                return state, Flight(0.0, True, number + 1, math.inf)
            p += step * (gaussian.whiten_gradient(gradient) + z)
        z, p = _rotated(z, p, step / 2)
        if (landing := self.space.leave(joint, state, gaussian.position(z))) is None:
            return state, Flight(0.0, True, n_steps, math.inf)
        end, log_jacobian = landing
        error = gaussian.product(p, p) / 2 - end.log_density - log_jacobian - energy
        acceptance = math.exp(min(-error, 0)) if error > -_ABSURD_GAIN else 0.0
        flight = Flight(acceptance, not abs(error) < DIVERGENT_ERROR, n_steps, error)
        return end if rng.random() < acceptance else state, flight
