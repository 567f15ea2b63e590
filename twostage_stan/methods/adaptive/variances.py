"""Which fields' variances mix so slowly that they get the moves of kernels/scaling.py."""

from collections.abc import Sequence

import numpy as np

from twostage_stan.kernels.scaling import ScalingKernel
from twostage_stan.kernels.sweeps.prior import VARIANCE
from twostage_stan.methods.adaptive import constants as tune
from twostage_stan.methods.adaptive.rounds import Round
from twostage_stan.methods.adaptive.start import quadratics
from twostage_stan.methods.problem import Problem

_DRAWS_FOR_A_MEAN = 32  # of each chain


def scalings_for(
    problem: Problem, seen: Round, covariance: np.ndarray, earlier: Sequence[ScalingKernel], most: int
) -> tuple[ScalingKernel, ...]:
    """For the `most` slowest at most. A variance with a decay or a `lambda` moves with that instead."""
    sds, settings = np.log(seen.hyper[..., VARIANCE]).std(axis=(0, 1)), problem.prior.settings
    slowness = sds**2 * settings["rank"] / 2 * (settings["n_nodes"] == 1)
    slow = {*np.flatnonzero(slowness > tune.SLOW_VARIANCE).tolist(), *(kernel.field for kernel in earlier)}
    if not (fields := sorted(slow, key=lambda f: -slowness[f])[:most]):
        return ()
    some = seen.points[:, :: -(-seen.points.shape[1] // _DRAWS_FOR_A_MEAN)]
    curvature, linear = quadratics(problem, np.asarray(some).mean(axis=(0, 1), dtype=float), covariance)
    return tuple(ScalingKernel(f, curvature, linear, tune.SCALING_STEP * sds[f]) for f in fields)
