"""Fitting the sites' proposals to kept draws, a part of the map on each worker."""

from typing import NamedTuple

import numpy as np

from twostage_stan.diagnostics.chunks import VALUES_IN_A_TASK, site_chunks
from twostage_stan.draws import Draws, Points, pieces
from twostage_stan.kernels.pools.proposal import Proposal, learn, roles_in
from twostage_stan.kernels.ridges import Ridges
from twostage_stan.methods.adaptive.constants import LEARNING_DRAWS
from twostage_stan.methods.problem import Problem
from twostage_stan.model.spec import Model


class _Lesson(NamedTuple):
    points: Points
    ess: np.ndarray
    previous: np.ndarray
    widen: np.ndarray
    slide: tuple[np.ndarray, np.ndarray] | None  # each draw's steps along the ridges, and their directions


def _learn(model: Model, lesson: _Lesson) -> tuple[Proposal, np.ndarray]:
    draws = np.asarray(lesson.points).reshape(-1, *lesson.points.shape[2:])
    if lesson.slide is not None:
        draws = draws - np.tensordot(*lesson.slide, axes=1).astype(np.float32)
    return learn(
        draws, np.minimum(lesson.ess, len(draws) / 2), lesson.previous, roles_in(model), lesson.widen
    )


def learn_proposals(
    problem: Problem,
    points: Draws,
    ess: np.ndarray,
    previous: np.ndarray,
    widen: np.ndarray,
    ridges: tuple[Ridges, np.random.Generator] | None = None,
) -> tuple[Proposal, np.ndarray]:
    """As `learn`. With `ridges`, of what is left once the pools have followed the chain along them."""
    points, steps = points[:, :: max(1, points.shape[0] * points.shape[1] // LEARNING_DRAWS)], np.empty(0)
    if ridges is not None:
        steps = np.concatenate([ridges[0].record(maps, ridges[1])[0] for *_, maps in pieces(points)])
    lessons = (
        _Lesson(
            points[:, :, some],
            ess[some],
            previous[some],
            widen[some],
            ridges and (steps, ridges[0].directions[:, some]),
        )
        for some in site_chunks(points, VALUES_IN_A_TASK)
    )
    proposals, covariances = zip(*problem.spread(_learn, lessons), strict=True)
    return Proposal.joined(proposals), np.concatenate(covariances)
