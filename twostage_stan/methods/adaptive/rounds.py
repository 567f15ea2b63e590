"""A round: every chain takes a number of steps, and a step is a list of kernels.

Chains share nothing within a round, so each is a task of its own, here or on a cluster.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from twostage_stan.draws import Draws, Part
from twostage_stan.kernels.pools.archive import MOST_BYTES, Archive, merge
from twostage_stan.kernels.pools.step import PoolKernel
from twostage_stan.kernels.pools.usage import Usage, combine
from twostage_stan.kernels.ridges import RidgeKernel
from twostage_stan.kernels.scaling import ScalingKernel
from twostage_stan.kernels.sweeps.prior import State
from twostage_stan.kernels.target import Target
from twostage_stan.methods.adaptive.constants import SECONDS_BETWEEN_CHECKPOINTS
from twostage_stan.methods.problem import Problem
from twostage_stan.parallel.ticker import Ticker
from twostage_stan.progress import Advance
from twostage_stan.runs.checkpoints import Arrays, named
from twostage_stan.streams import Stream, generator

Kernel = Callable[[Target, State, np.random.Generator], tuple[State, Any]]


@dataclass(frozen=True)
class Plan:
    number: int
    pools: PoolKernel
    steps: int  # pools per chain
    seconds: float  # the cost model's core time for one step of all chains
    scalings: tuple[ScalingKernel, ...] = ()
    archived: bool = True  # whether its pools may be worth saving

    @property
    def kernels(self) -> list[Kernel]:
        """The last one's sweeps give the draws."""
        ridges = self.pools.ridges
        return [*self.scalings, *([] if ridges is None else [RidgeKernel(ridges)]), self.pools]


@dataclass
class Pools:
    """The last pools of a stretch. They are too large for a checkpoint, but a resumed run can redraw them."""

    n_bytes: int
    redraw: Callable[[], list[Archive]]
    held: list[Archive] | None


class Round(NamedTuple):
    points: Draws
    hyper: np.ndarray  # (chain, draw, field, HYPERPARAMETERS)
    usage: Usage
    pools: list[Pools]

    def archive(self) -> Archive | None:
        pools = [pool for part in self.pools for pool in part.held or part.redraw()]
        return merge(pools) if pools else None


def _newest(parts: list[Pools]) -> list[Pools]:
    totals = np.cumsum([part.n_bytes for part in reversed(parts)])
    return parts[len(parts) - int((totals <= MOST_BYTES).sum()) :]


def join(rounds: list[Round]) -> Round:
    if len(rounds) == 1:
        return rounds[0]
    points, hyper, usage, pools = zip(*rounds, strict=True)
    newest = _newest([part for parts in pools for part in parts])
    return Round(Draws.joined(points), np.concatenate(hyper, axis=1), combine(list(usage)), newest)


class _Stretch(NamedTuple):
    """One chain's steps between two checkpoints."""

    plan: Plan
    steps: range
    archived: int  # how many of the last steps' pools are wanted
    seed: int
    chain: int
    state: State
    ticker: Ticker


class _Leg(NamedTuple):
    """What a stretch gave."""

    end: State
    points: np.ndarray  # (site, parameter, draw)
    hyper: np.ndarray
    usage: Usage
    archives: list[Archive]


def _run_chain(target: Target, stretch: _Stretch) -> _Leg:
    state, steps, draws = stretch.state, stretch.steps, stretch.plan.pools.draws
    points, hyper = np.empty((*state.points.shape, len(steps), draws), np.float32), []
    usage: list[Usage] = []
    archives: list[Archive] = []
    for step in steps:
        rng = generator(stretch.seed, Stream.POOLS, stretch.plan.number, step, stretch.chain)
        for kernel in stretch.plan.kernels:
            state, info = kernel(target, state, rng)
        points[:, :, step - steps.start] = info.trace.points.transpose(1, 2, 0)
        hyper.append(info.trace.hyper)
        usage = [combine([*usage, info.usage])]
        archives += [info.archive] * (step >= steps.stop - stretch.archived)
        del info
        stretch.ticker(1)
    return _Leg(state, points.reshape(*state.points.shape, -1), np.concatenate(hyper), usage[0], archives)


def _by_step(chains: Iterable[list[Archive]]) -> list[Archive]:
    return [pool for step in zip(*chains, strict=True) for pool in step]


def _redraw(problem: Problem, stretches: list[_Stretch]) -> list[Archive]:
    silent = [stretch._replace(ticker=Ticker()) for stretch in stretches]
    return _by_step([leg.archives for leg in problem.on_workers(_run_chain, silent)])


def _run_chains(
    problem: Problem, name: str, stretches: list[_Stretch]
) -> tuple[Arrays, list[Part], list[Archive] | None]:
    """What the checkpoint holds, each chain's draws, and the pools if they were really drawn."""
    checkpoints = problem.checkpoints
    if saved := checkpoints.recall(name):
        found = [checkpoints.recall_draws(f"{name}-{k}", one) for k, one in enumerate(saved["receipts"])]
        if all(found):
            return saved, list(filter(None, found)), None
    kept = []
    legs: list[_Leg] = []
    for leg in problem.on_workers(_run_chain, stretches):
        kept.append(checkpoints.keep_draws(f"{name}-{len(legs)}", leg.points))
        legs.append(leg := leg._replace(points=np.empty(0)))
    (parts, receipts), (ends, _, hyper, usage, archives) = zip(*kept, strict=True), zip(*legs, strict=True)
    arrays = {"receipts": np.stack(receipts), "hyper": np.stack(hyper), **combine(list(usage))._asdict()}
    arrays |= {f"state_{key}": np.stack([getattr(end, key) for end in ends]) for key in State._fields}
    return checkpoints.keep(name, arrays), list(parts), _by_step(archives)


def run_round(
    problem: Problem, plan: Plan, states: list[State], advance: Advance
) -> tuple[list[State], Round]:
    """`advance` counts the steps of all chains."""
    so_far: list[Round] = []
    stride = max(1, int(SECONDS_BETWEEN_CHECKPOINTS * len(states) / plan.seconds))
    step_bytes = len(states) * int(plan.pools.sizes.sum()) * (4 * states[0].points.shape[1] + 8)
    first_archived, title = plan.steps - plan.archived * (MOST_BYTES // step_bytes), named("round", plan)
    for first in range(0, plan.steps, stride):
        steps = range(first, min(first + stride, plan.steps))
        archived = len(range(max(first, first_archived), steps.stop))
        stretches = [
            _Stretch(plan, steps, archived, problem.seed, chain, state, problem.ticker(advance))
            for chain, state in enumerate(states)
        ]
        name = named(f"round-{plan.number}-{first}", title, states)
        saved, parts, held = _run_chains(problem, name, stretches)
        for stretch in stretches:
            stretch.ticker.finish(len(steps))
        states = list(map(State, saved["state_points"], saved["state_hyper"]))
        pools = [Pools(archived * step_bytes, partial(_redraw, problem, stretches), held)] * (archived > 0)
        usage = Usage._make(saved[key] for key in Usage._fields)
        so_far = [join([*so_far, Round(Draws([[part] for part in parts]), saved["hyper"], usage, pools)])]
    return states, so_far[0]
