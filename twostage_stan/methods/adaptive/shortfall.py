"""How far the adaptive method's draws are from the precision wanted, and what holds them back."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from twostage_stan.diagnostics.estimates import (
    Estimates,
    PoolMoments,
    estimate,
    name_hyperparameters,
    stacked,
    with_averages,
)
from twostage_stan.diagnostics.estimators import pool_share, variance_across_pools
from twostage_stan.diagnostics.outcome import Finding
from twostage_stan.diagnostics.verdict import OVERALL_SHARE, site_ess
from twostage_stan.methods.adaptive.constants import MARGIN, STRAY_SHARE
from twostage_stan.methods.adaptive.rounds import Round
from twostage_stan.methods.problem import Problem

_ENOUGH_TO_TELL, _MOST_TO_TELL = 8, 500  # lagging quantities
_SLIDING_AVERAGE, _SLIDING_SITE = 1.5, 9  # effective draws from each pool; a typical site gives 15 to 70


class Shortfall(NamedTuple):
    moments: PoolMoments
    sites: Estimates  # without R-hat
    site_ess: np.ndarray  # (site,) of each site's worst parameter
    ratio: float  # how many times too small the sample is
    overall_ratio: float  # the same for the map-wide quantities alone
    pool_share: float | None  # of the laggards' error; None if they are a stray few
    sliding: bool  # a whole field gains only about one independent draw per pool

    def with_findings(self, findings: list[Finding], wanted: int) -> "Shortfall":
        """Counting the sites that failed any other check as lagging too."""
        ess = self.site_ess.copy()
        ess[[site for finding in findings for site in finding.sites]] = wanted / 2
        return self._replace(site_ess=np.minimum(ess, self.site_ess), ratio=max(self.ratio, MARGIN))

    def but_for_strays(self, problem: Problem, wanted: int) -> float:
        """The ratio, were the few worst sites mended. Islands always can be, and sites without data never."""
        ess = np.sort(self.site_ess[problem.pooled & ~problem.islands])
        rest = np.append(ess[math.ceil(STRAY_SHARE * len(ess)) :], self.site_ess[~problem.pooled])
        return max(self.overall_ratio, wanted / rest.min(initial=np.inf))

    def summary(self) -> dict[str, object]:
        return {
            "lowest_ess": round(float(self.site_ess.min())),
            "median_ess": round(float(np.median(self.site_ess))),
            "overall_shortfall": round(float(self.overall_ratio), 2),
            "pool_share": self.pool_share and round(self.pool_share, 2),
        }


def measure_shortfall(
    problem: Problem, kept: Round, last: Round, block: int, wanted: int, moments: PoolMoments
) -> Shortfall:
    variance, sites = partial(variance_across_pools, block=block), moments.estimates(problem)
    overall_draws = stacked(
        with_averages(problem, kept.points, name_hyperparameters(problem, kept.hyper)), kept.points
    )
    overall = estimate(overall_draws, variance, converged=False).ess
    scores = np.concatenate([np.nan_to_num(sites.ess, nan=np.inf).ravel(), overall / OVERALL_SHARE])
    ess, n_lagging, share = np.clip(site_ess(sites), 1.0, 1e9), int((scores < wanted).sum()), None

    if (ess < wanted).sum() >= min(_ENOUGH_TO_TELL, len(ess) / 2) or overall.min() < wanted * OVERALL_SHARE:
        worst = np.argsort(scores, kind="stable")[: max(_ENOUGH_TO_TELL, min(n_lagging, len(scores) // 30))]
        worst, n = worst[:: -(-len(worst) // _MOST_TO_TELL)], sites.ess.size
        parts = [overall_draws[:, -last.points.shape[1] :, worst[worst >= n] - n]]
        if (worst < n).any():
            which, columns = np.unravel_index(worst[worst < n], sites.ess.shape)
            distinct, places = np.unique(which, return_inverse=True)
            parts.append(np.asarray(last.points[:, :, distinct])[:, :, places, columns])
        share = pool_share(np.concatenate(parts, axis=2), block)
    pools = kept.usage.pools[0]
    sliding = overall[-problem.n_fields :].min() < _SLIDING_AVERAGE * pools
    sliding &= np.median(ess) < _SLIDING_SITE * pools and np.quantile(ess, STRAY_SHARE) < wanted / 2
    return Shortfall(
        moments,
        sites,
        ess,
        wanted / max(scores.min(), 1),
        wanted * OVERALL_SHARE / max(overall.min(), 1),
        share,
        bool(sliding),
    )


def sd_shortfall(kurtosis: np.ndarray, ess: np.ndarray, wanted: int) -> np.ndarray:
    """How many times too small each site's sample is for its sds to be within 1 / sqrt(wanted) of themselves.

    An sd's relative error is sqrt((kurtosis - 1) / (4 ESS)), so only heavy tails ask for more than means do.
    """
    return np.fmax.reduce((kurtosis - 1) / (4 * ess + 1e-9), axis=1, initial=0) * wanted
