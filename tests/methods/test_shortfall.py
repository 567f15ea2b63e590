from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from twostage_stan.diagnostics.estimates import pool_moments
from twostage_stan.kernels.target import Target
from twostage_stan.methods.adaptive.shortfall import sd_shortfall


@pytest.mark.parametrize("distribution", [stats.norm(), stats.expon()], ids=["light", "heavy"])
def test_the_sds_shortfall_matches_their_spread_over_repeats(distribution):
    points = distribution.rvs((4, 1000, 400, 1), random_state=1)
    problem = Target.__new__(Target)
    problem.model, problem.threads = SimpleNamespace(constrain=np.asarray), 1
    moments = pool_moments(problem, points, 10)
    shortfalls = sd_shortfall(moments.kurtosis, moments.sd**2 / moments.variances[0], 400)
    relative_errors = points.std(axis=(0, 1)) / distribution.std() - 1
    assert np.mean(shortfalls) == pytest.approx(400 * np.mean(relative_errors**2), rel=0.2)
