"""Posterior moments with their Monte Carlo error, for the sites' parameters and the map-wide ones."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from twostage_stan.diagnostics.chunks import examined
from twostage_stan.diagnostics.estimators import pool_variances, r_hat, r_hat_stride, shared_across_sites
from twostage_stan.draws import Points, site_sums
from twostage_stan.kernels.sweeps.prior import DEPENDENCE, MEAN, VARIANCE
from twostage_stan.kernels.target import Target

VarianceOfMean = Callable[[np.ndarray], np.ndarray]


class Estimates(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    mcse: np.ndarray
    r_hat: np.ndarray

    @property
    def ess(self) -> np.ndarray:
        """The number of independent draws that would give the same `mcse`; 0 if nothing ever moved."""
        return (self.sd / np.maximum(self.mcse, 1e-300)) ** 2


def estimate(draws: np.ndarray, variance_of_mean: VarianceOfMean, *, converged: bool = True) -> Estimates:
    """draws is (chain, draw, quantity). Without `converged`, R-hat, which costs most, is left at 1."""
    if draws.shape[2] == 0:
        return Estimates(*np.empty((4, 0)))
    flat = draws.reshape(-1, draws.shape[2])
    return Estimates(
        mean=flat.mean(axis=0, dtype=np.float64),
        sd=flat.std(axis=0, dtype=np.float64, ddof=1),
        mcse=np.sqrt(variance_of_mean(draws)),
        r_hat=r_hat(draws) if converged else np.ones(draws.shape[2]),
    )


def estimate_sites(
    target: Target, points: Points, variance_of_mean: VarianceOfMean, *, converged: bool = True
) -> Estimates:
    """(site, parameter) arrays on the scales that summaries report; NaN for the extras of empty sites."""
    examination = partial(estimate, variance_of_mean=variance_of_mean, converged=converged)
    estimates = Estimates._make(examined(target, examination, points, reported=True))
    for values in estimates:
        values[..., target.n_rows == 0, target.model.layout.extras] = np.nan
    return estimates


def estimate_block(
    target: Target, draws: Points, variance_of_mean: VarianceOfMean, *, converged: bool = True
) -> Estimates:
    """Of a named block (chain, draw, ...), in its own shape."""
    examination = partial(estimate, variance_of_mean=variance_of_mean, converged=converged)
    return Estimates._make(examined(target, examination, draws))


def _r_hat_alone(draws: np.ndarray) -> list[np.ndarray]:
    return [r_hat(draws)]


def with_r_hat(target: Target, points: Points, sites: Estimates) -> Estimates:
    """Estimates that were made without it."""
    (values,) = examined(target, _r_hat_alone, points[:, :: r_hat_stride(points.shape)], reported=True)
    return sites._replace(r_hat=np.where(np.isnan(sites.r_hat), np.nan, values))


class PoolMoments(NamedTuple):
    """(site, parameter) arrays, when each block of consecutive draws shares a pool."""

    mean: np.ndarray
    sd: np.ndarray
    kurtosis: np.ndarray
    variances: np.ndarray  # of the mean, in the three views of `pool_variances`

    def with_sites(self, sites: np.ndarray, others: "PoolMoments") -> "PoolMoments":
        copies = [values.copy() for values in self]
        for values, new in zip(copies, others, strict=True):
            values[..., sites, :] = new
        return PoolMoments._make(copies)

    def estimates(self, target: Target) -> Estimates:
        """As `estimate_sites`, without R-hat."""
        known = np.ones(self.mean.shape)
        known[target.n_rows == 0, target.model.layout.extras] = np.nan
        mcse = np.sqrt(shared_across_sites(self.variances * known, self.sd * known))
        return Estimates(self.mean * known, self.sd * known, mcse, known)


def _pool_moments(draws: np.ndarray, block: int) -> PoolMoments:
    mean, n = draws.mean(axis=(0, 1)), draws.shape[0] * draws.shape[1]
    squares = np.square(draws - mean)
    second, fourth = squares.mean(axis=(0, 1)), np.einsum("cdq,cdq->q", squares, squares) / n
    return PoolMoments(mean, np.sqrt(second * n / (n - 1)), fourth / second**2, pool_variances(draws, block))


def pool_moments(target: Target, points: Points, block: int) -> PoolMoments:
    return PoolMoments._make(examined(target, partial(_pool_moments, block=block), points, reported=True))


def name_hyperparameters(target: Target, hyper: np.ndarray) -> dict[str, np.ndarray]:
    """Stage two's (chain, draw, field, HYPERPARAMETERS) array as named draws on their natural scales."""
    named = {}
    for f, (field, structure) in enumerate(zip(target.model.fields, target.structures, strict=True)):
        if structure.has_mean:
            named[f"mean[{field.name}]"] = hyper[:, :, f, MEAN]
        named[f"variance[{field.name}]"] = hyper[:, :, f, VARIANCE]
        if (dependence := structure.dependence) is not None:
            link = np.exp if dependence.link == "exp" else expit
            named[f"{dependence.name}[{field.name}]"] = link(hyper[:, :, f, DEPENDENCE])
    return named


def with_averages(target: Target, points: Points, hyper: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The hyperparameters, and each field's average over the sites: the slowest thing to mix."""
    averages = site_sums(points) / target.n_sites
    return hyper | {
        f"average[{field.name}]": averages[:, :, f] for f, field in enumerate(target.model.fields)
    }


def stacked(named: dict[str, np.ndarray], like: Points) -> np.ndarray:
    """(chain, draw, name), with the chains and draws of `like` even if there is no name."""
    return np.stack(list(named.values()), axis=-1) if named else np.empty((*like.shape[:2], 0))
