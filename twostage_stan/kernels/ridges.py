"""Moves along the ridges on which whole fields slide together.

Site-by-site visits cross such a ridge only in tiny steps, and a pool must span its whole length. So once
per pool a chain takes a Metropolis step along the ridges, with the true likelihood. It then records its
position on them with a little noise, centres its pools there, and is tethered to that record while it
sweeps. The record is an auxiliary variable, so the posterior stays exact.
"""

from dataclasses import dataclass

import numpy as np

from twostage_stan.kernels.cloud import Cloud
from twostage_stan.kernels.sweeps.prior import State
from twostage_stan.kernels.sweeps.tether import Tether, contrasts, log_prior
from twostage_stan.kernels.target import Target

_MOST_RIDGES = 4
_LEAST_LOAD = (
    1.5  # a ridge that moves a site by less, in its own conditional variances, is left to the sweeps
)
_CURVATURE_DRAWS = 12
_OVERRELAXATION = -0.7


@dataclass(frozen=True)
class Ridges:
    centre: np.ndarray  # (site, field)
    directions: np.ndarray  # (ridge, site, parameter), each one conditional sd long
    loadings: np.ndarray  # (site, field, ridge): position = loadings . (fields - centre)
    noise: np.ndarray  # (ridge,) sd of the record

    def record(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For maps (..., site, parameter): the pools' shift in `directions`, and the tether's deviation."""
        position = np.tensordot(points[..., : self.centre.shape[1]] - self.centre, self.loadings, axes=2)
        deviation = rng.standard_normal(position.shape)
        return (position - self.noise * deviation) / (1 + self.noise**2), deviation

    def tether(self, deviation: np.ndarray) -> Tether:
        return Tether(self.loadings / self.noise, deviation)


def _log_posterior(target: Target, states: list[State], maps: np.ndarray) -> np.ndarray:
    """Of maps (state, map, site, parameter), each at its state's hyperparameters."""
    maps = maps.astype(np.float32)
    by_site = np.moveaxis(maps, 2, 0).reshape(-1, maps.shape[-1])
    factors = target.log_factor(by_site, np.full(target.n_sites, len(by_site) // target.n_sites))
    priors = [log_prior(target.prior, state, mine) for state, mine in zip(states, maps, strict=True)]
    return factors.reshape(target.n_sites, *maps.shape[:2]).sum(axis=0) + priors


def _survey(
    target: Target, states: list[State], maps: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log posterior of each map, and its slope and minus its second derivative along each direction."""
    steps = np.concatenate([np.zeros((1, *directions.shape[1:])), directions / 2, -directions / 2])
    heights = _log_posterior(target, states, maps[:, None] + steps)
    ahead, behind = np.split(heights[:, 1:], 2, axis=1)
    with np.errstate(invalid="ignore"):
        return heights[:, 0], np.nan_to_num(ahead - behind), 4 * (2 * heights[:, :1] - ahead - behind)


def _curvature(target: Target, draws: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Minus the Hessian of each site's factor, averaged over `draws`, with no negative eigenvalue."""
    n_sites, n = draws.shape[1:]
    cloud, frame = Cloud(n), 0.1 * np.linalg.cholesky(covariance)
    total = np.zeros((n_sites, n, n))
    for draw in draws:
        points = (draw[:, None] + cloud.points @ frame.mT).astype(np.float32).reshape(-1, n)
        values = target.log_factor(points, np.full(n_sites, len(cloud.points))).reshape(n_sites, -1)
        total += cloud.fit(np.where(np.isfinite(values).all(axis=1, keepdims=True), values, 0))[1]
    values, vectors = np.linalg.eigh(total / len(draws))
    back = np.linalg.inv(frame).mT @ vectors
    return (back * np.maximum(values, 1e-7)[:, None]) @ back.mT


def find_ridges(
    target: Target, points: np.ndarray, hyper: np.ndarray, covariance: np.ndarray, rng: np.random.Generator
) -> Ridges:
    """From draws `points` (draw, site, parameter) and `hyper`, and each site's posterior covariance.

    The ridges solve P v = rate D v for the smallest rates, where P is the posterior's expected precision
    and D its blocks within sites. A Gibbs sweep relaxes a ridge at about its rate.
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    (n_sites, n), f = points.shape[1:], target.n_fields
    chosen = np.linspace(0, len(points) - 1, _CURVATURE_DRAWS).astype(int)
    states = [State(points[k].astype(np.float64), hyper[k].copy()) for k in chosen]
    curvature = _curvature(target, points[chosen], covariance)
    matrix, _ = contrasts(target.prior, State(states[0].points, np.median(hyper, axis=0)))
    prior_diagonal = matrix.power(2).sum(axis=0).reshape(f, n_sites).T
    blocks = curvature.copy()
    blocks[:, range(f), range(f)] += prior_diagonal
    unwhiten = np.linalg.inv(np.linalg.cholesky(blocks)).mT

    def coupling(whitened: np.ndarray) -> np.ndarray:  # D^-1/2 (D - P) D^-1/2, with eigenvalues 1 - rate
        fields = np.einsum("sjk,sk->sj", unwhiten[:, :f], whitened.reshape(n_sites, n))
        pulled = prior_diagonal * fields - (matrix.T @ (matrix @ fields.T.ravel())).reshape(f, n_sites).T
        return np.einsum("sjk,sj->sk", unwhiten[:, :f], pulled).ravel() + 1e-9 * whitened.ravel()

    size = n_sites * n
    operator = LinearOperator((size, size), coupling, dtype=np.float64)
    values, vectors = eigsh(
        operator, min(_MOST_RIDGES, size - 1), which="LA", v0=rng.normal(size=size), tol=1e-6
    )
    rates = np.maximum(1 - values, 1e-9)
    slow = (rates * n_sites < 1 / _LEAST_LOAD) | (rates == rates.min())
    whitened = (vectors[:, slow] / np.sqrt(rates[slow])).T.reshape(-1, n_sites, n)
    directions = np.einsum("sjk,msk->msj", unwhiten, whitened)

    # Second differences of the true density correct each ridge's length.
    _, _, bends = _survey(target, states, points[chosen], directions)
    directions /= np.sqrt(np.clip(np.median(np.nan_to_num(bends, nan=1), axis=0), 0.05, 1e4))[:, None, None]

    loadings = np.moveaxis(directions[:, :, :f] * prior_diagonal * target.pooled[:, None], 0, 2)
    loadings = loadings @ np.linalg.pinv(np.tensordot(directions[:, :, :f], loadings, axes=2))
    load = np.quantile(np.einsum("msj,sjk,msk->ms", directions, blocks, directions), 0.9, axis=1)
    centre = points[:, :, :f].mean(axis=0, dtype=np.float64)
    return Ridges(centre, directions, np.ascontiguousarray(loadings), np.sqrt(0.3 / np.maximum(load, 1e-6)))


@dataclass(frozen=True)
class RidgeKernel:
    """One Metropolis step, aimed by finite differences at the conditional mean along the ridges."""

    ridges: Ridges

    def _aim(self, target: Target, state: State, points: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior at `points`, and the centre and sd of a step from there."""
        height, slope, bend = (
            part[0] for part in _survey(target, [state], points[None], self.ridges.directions)
        )
        sd = np.clip(np.nan_to_num(bend, nan=1), 0.2, 20) ** -0.5
        centre = (1 - _OVERRELAXATION) * sd * np.clip(slope * sd, -3, 3)
        return height, centre, sd * np.sqrt(1 - _OVERRELAXATION**2)

    def __call__(self, target: Target, state: State, rng: np.random.Generator) -> tuple[State, bool]:
        def log_proposal(step: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> float:
            return -(((step - centre) / spread) ** 2 / 2 + np.log(spread)).sum()

        height, centre, spread = self._aim(target, state, state.points)
        step = centre + spread * rng.standard_normal(len(centre))
        there = (state.points + np.tensordot(step, self.ridges.directions, axes=1)).astype(np.float32)
        new_height, back_centre, back_spread = self._aim(target, state, there)
        with np.errstate(invalid="ignore"):
            log_ratio = new_height - height + log_proposal(-step, back_centre, back_spread)
        accepted = bool(np.log(rng.random()) < log_ratio - log_proposal(step, centre, spread))
        return state._replace(points=there.astype(np.float64)) if accepted else state, accepted
