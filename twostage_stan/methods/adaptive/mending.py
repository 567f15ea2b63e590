"""The last stretch, spent on the few sites that lag: kernels/pools/revisits.py over all the kept draws."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from twostage_stan.draws import Draws, Part, Patch, Points
from twostage_stan.kernels.pools.revisits import Revisit
from twostage_stan.kernels.target import Target
from twostage_stan.methods.adaptive.rounds import Round
from twostage_stan.methods.problem import Problem
from twostage_stan.runs.checkpoints import Arrays, named
from twostage_stan.streams import Stream, generator
from twostage_stan.wording import counted


class _Task(NamedTuple):
    revisit: Revisit
    points: Points  # one part
    hyper: np.ndarray
    block: int
    seed: int
    key: tuple[int, ...]


def _revisit(target: Target, task: _Task) -> tuple[np.ndarray, np.ndarray]:
    """The sites' new draws, and what they add to the sums over sites."""
    maps, rng = np.asarray(task.points)[0], generator(task.seed, Stream.REVISITS, *task.key)
    blocks = (slice(first, first + task.block) for first in range(0, len(maps), task.block))
    values = np.concatenate([task.revisit(target, maps[b], task.hyper[b], rng) for b in blocks], axis=2)
    before = maps[:, task.revisit.sites].sum(axis=1, dtype=np.float64).T
    return values, values.sum(axis=0, dtype=np.float64) - before


def _revisit_all(problem: Problem, kept: Round, revisit: Revisit, block: int, key: tuple[int, ...]) -> Arrays:
    """What `_revisit` gives, chain after chain."""
    tasks = (
        _Task(revisit, Draws([[part]]), kept.hyper[chain, span], block, problem.seed, (*key, k))
        for k, (chain, span, part) in enumerate(kept.points.spans())
    )
    label, results = f"Revisiting {counted(len(revisit.sites), 'site')}", []
    with problem.progress.task(label, math.prod(kept.points.shape[:2])) as advance:
        for result in problem.on_workers(_revisit, tasks):
            results.append(result)
            advance(result[1].shape[1])
    values, gains = (np.concatenate(parts, axis=-1) for parts in zip(*results, strict=True))
    return {"values": values, "gains": gains}


def mended(problem: Problem, kept: Round, revisit: Revisit, block: int, key: tuple[int, ...]) -> Round:
    """Each `block` of draws gets its own pool, so that the pools' error shows."""
    compute, length = partial(_revisit_all, problem, kept, revisit, block, key), kept.points.shape[1]
    saved = problem.checkpoints.remember(named("revisit", key, revisit), compute)
    chains: list[list[Part]] = [[] for _ in kept.points.chains]
    for chain, span, part in kept.points.spans():
        own = slice(chain * length + span.start, chain * length + span.stop)
        chains[chain].append(
            part.patched(Patch(revisit.sites, saved["values"][..., own]), saved["gains"][:, own])
        )
    return kept._replace(points=Draws(chains))
