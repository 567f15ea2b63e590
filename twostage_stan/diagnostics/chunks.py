"""Work on the draws of a few sites at a time, shared out among the workers."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from twostage_stan.draws import Points
from twostage_stan.kernels.target import Target
from twostage_stan.model.spec import Model

Examination = Callable[[np.ndarray], Sequence[np.ndarray]]  # from (chain, draw, quantity) to (..., quantity)
VALUES_IN_A_TASK = 1_500_000  # enough to repay the trip to another machine
_VALUES_AT_ONCE = 300_000  # so that they stay in the processor's cache


def site_chunks(points: Points, values: int = _VALUES_AT_ONCE) -> Iterator[slice]:
    n_sites = points.shape[2]
    size = max(1, values * n_sites // max(points.size, 1))
    return (slice(first, first + size) for first in range(0, n_sites, size))


def _by_quantity(draws: np.ndarray) -> np.ndarray:
    """A copy in double precision, in whose memory each quantity's draws are together."""
    return np.moveaxis(np.moveaxis(draws, (0, 1), (-2, -1)).astype(np.float64, order="C"), (-2, -1), (0, 1))


def _joined(parts: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(values, axis=-1) for values in zip(*parts, strict=True)]


def _examine(examination: Examination, reported: bool, model: Model, points: Points) -> list[np.ndarray]:
    draws, parts = np.asarray(points), []
    with np.errstate(all="ignore"):
        for some in site_chunks(draws):
            values = _by_quantity(draws[:, :, some])
            values = model.constrain(values) if reported else values
            parts.append(examination(values.reshape(*values.shape[:2], math.prod(values.shape[2:]))))
    return _joined(parts)


def examined(
    target: Target, examination: Examination, draws: Points, *, reported: bool = False
) -> list[np.ndarray]:
    """The results for (chain, draw, *shape) draws, each (..., *shape).

    With `reported`, the draws are the sites', and are first put on the scales that summaries report.
    """
    shape, work = draws.shape[2:], partial(_examine, examination, reported)
    draws = draws if shape else np.asarray(draws)[..., None]
    if draws.size <= _VALUES_AT_ONCE:
        results = work(target.model, draws)
    else:
        results = _joined(target.spread(work, (draws[:, :, s] for s in site_chunks(draws, VALUES_IN_A_TASK))))
    return [values.reshape((*values.shape[:-1], *shape)) for values in results]
