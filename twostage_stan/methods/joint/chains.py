"""One chain's iterations under one plan. An iteration is a list of kernels, and each chain is a task."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from twostage_stan.errors import TwoStageError
from twostage_stan.kernels.joint.approximation import State
from twostage_stan.kernels.joint.factoring import Joint, Quadratic
from twostage_stan.kernels.joint.hamiltonian import Flight, HamiltonianKernel
from twostage_stan.kernels.joint.hyperparameters import CarryingKernel, HoldingKernel
from twostage_stan.kernels.joint.noise import NoiseKernel
from twostage_stan.kernels.joint.site_pools import SitePoolKernel
from twostage_stan.kernels.joint.slides import SlideKernel
from twostage_stan.methods.joint import constants as tune
from twostage_stan.parallel.ticker import Ticker
from twostage_stan.runs.checkpoints import Arrays
from twostage_stan.streams import Stream, generator

Kernel = Callable[[Joint, State, np.random.Generator], tuple[State, Any]]
_MOST_TRIES = 6  # of a flight during warm-up


@dataclass(frozen=True)
class Plan:
    quadratic: Quadratic
    flight: HamiltonianKernel
    holding: HoldingKernel | None = None
    carrying: tuple[CarryingKernel, ...] = ()  # one for each block of hyperparameters
    pools: SitePoolKernel | None = None
    slides: SlideKernel | None = None
    noise: NoiseKernel | None = None
    most_moves: int | None = None  # of the hyperparameters in an iteration, since each costs a factorisation
    on_ridge: bool = False  # whether flights are to follow the ridge of kernels/joint/ridge_flights.py
    held: bool = False  # whether the hyperparameters are to wait for v, early in warm-up
    repeats: tuple[int, ...] = ()  # blocks that are carried again in each iteration, since they lag

    @property
    def moves(self) -> list[Kernel]:
        return [*self.carrying, *filter(None, [self.holding])]

    def after_flight(self, iteration: int) -> list[Kernel]:
        """The moves take turns."""
        moves = self.moves
        count = min(len(moves), self.most_moves or len(moves))
        chosen = [moves[(iteration * count + k) % len(moves)] for k in range(count)]
        return [
            *filter(None, [self.slides, self.pools, self.noise]),
            *chosen,
            *(self.carrying[k] for k in self.repeats),
        ]


class Stretch(NamedTuple):
    plan: Plan
    v: np.ndarray
    hyper: np.ndarray
    iterations: int
    thin: int
    seed: int
    key: tuple[int, ...]
    ticker: Ticker


def _begin(joint: Joint, stretch: Stretch) -> tuple[State, np.random.Generator]:
    priors = joint.priors_at(stretch.hyper)
    if priors is None or (gaussian := joint.approximation(stretch.plan.quadratic, priors)) is None:
        raise TwoStageError(
            "The model's terms cannot be told apart in double precision. Remove a term that duplicates "
            "another, or give the terms' sds a firmer prior with --prior."
        )
    state = State(stretch.v, joint.log_density(stretch.v, priors), priors, gaussian)
    return state, generator(stretch.seed, Stream.JOINT, *stretch.key)


def sample(joint: Joint, stretch: Stretch) -> Arrays:
    """Every `thin`th draw of what results report, each flight's statistics, and the last state."""
    (state, rng), plan, vector = _begin(joint, stretch), stretch.plan, joint.vector
    n_draws, scalars = stretch.iterations // stretch.thin, list(vector.scalars.values())
    effects = slice(vector.sites.size + len(scalars), vector.n_reported)
    draws: Arrays = {
        "sites": np.empty((n_draws, *vector.sites.shape), np.float32),
        "scalars": np.empty((n_draws, len(scalars))),
        "effects": np.empty((n_draws, effects.stop - effects.start), np.float32),
        "hyper": np.empty((n_draws, len(stretch.hyper))),
    }
    flights = []
    tallies: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(2))  # of acceptance and tries
    for iteration in range(stretch.iterations):
        state, flight = plan.flight(joint, state, rng)
        for kernel in plan.after_flight(iteration):
            state, acceptance = kernel(joint, state, rng)
            tallies[id(kernel)] += np.array([acceptance, 1])
        flights.append(flight)
        if (iteration + 1) % stretch.thin == 0:
            parts = state.v[vector.sites], state.v[scalars], state.v[effects], state.priors.hyper
            for kept, part in zip(draws.values(), parts, strict=True):
                kept[iteration // stretch.thin] = part
        stretch.ticker(1)
    statistics = dict(zip(Flight._fields, map(np.array, zip(*flights, strict=True)), strict=True))
    statistics["carried"] = np.reshape(
        [tallies[id(kernel)] for kernel in plan.carrying], (1, len(plan.carrying), 2)
    )
    return draws | statistics | {"last_v": state.v, "last_hyper": state.priors.hyper}


def tuned(value: float, acceptance: float, wanted: float, gain: float) -> float:
    return value * math.exp(gain * (acceptance - wanted))


def _tuned_step(step: float, flight: Flight, window: int) -> float:
    """An error's size says how far off a step is, which suits short windows. Acceptance sees rare faults."""
    if window < tune.LONG_WINDOW:
        error = abs(flight.energy_error) + 1e-9 if math.isfinite(flight.energy_error) else math.inf
        step *= float(np.clip((tune.ENERGY_ERROR / error) ** 0.25, *tune.STEP_CHANGES))
    else:
        step = tuned(step, flight.acceptance, tune.FLIGHT_ACCEPTANCE, 2 / math.sqrt(window))
    return min(max(step, tune.LEAST_STEP), tune.ANGLE)


def _warm_flight(
    joint: Joint, state: State, flight: HamiltonianKernel, window: int, rng: np.random.Generator
) -> tuple[State, HamiltonianKernel]:
    """At first a refused one is tried again, or the hyperparameters would collapse onto the mode."""
    for _ in range(_MOST_TRIES if window == tune.WINDOWS[0] else 1):
        capped = replace(flight, angle=min(flight.angle, tune.MOST_WARM_UP_STEPS * flight.step))
        moved, info = capped(joint, state, rng)
        flight = replace(flight, step=_tuned_step(flight.step, info, window))
        if moved is not state:
            break
    return moved, flight


def warm_up(joint: Joint, stretch: Stretch) -> Arrays:
    """A window in which the chain tunes its own step lengths, and surveys the likelihood as it goes."""
    (state, rng), plan, n = _begin(joint, stretch), stretch.plan, stretch.iterations
    flight, carrying, first = plan.flight, list(plan.carrying), n - math.ceil(tune.SURVEYED * n)
    seen: dict[str, list[np.ndarray]] = defaultdict(list)
    for iteration in range(n):
        state, flight = _warm_flight(joint, state, flight, n, rng)
        for kernel in (plan.slides, plan.pools, plan.noise, None if plan.held else plan.holding):
            if kernel is not None:
                state, _ = kernel(joint, state, rng)
        for k in () if plan.held else (*range(len(carrying)), *plan.repeats):
            block = carrying[k]
            state, acceptance = block(joint, state, rng)
            angle = tuned(block.angle, acceptance, tune.CARRY_ACCEPTANCE, 4 / math.sqrt(n + 1))
            carrying[k] = replace(block, angle=min(angle, tune.MOST_TURN))
        if iteration >= first:
            gradient = joint.gradient(state.v, None)
            seen["hyper"].append(state.priors.hyper)
            seen["v"].append(state.v)
            seen["gradient"].append(np.zeros(len(state.v)) if gradient is None else gradient)
            seen["log_tunings"].append(np.log([flight.step, *(block.angle for block in carrying)]))
            if (n - 1 - iteration) % joint.surveyor.gradients == 0:
                for name, values in joint.surveyor.at(*joint.design.predict(state.v))._asdict().items():
                    seen[name].append(values)
        stretch.ticker(1)
    means = {name: np.mean(values, axis=0) for name, values in seen.items()}
    whole = {"hyper": np.array(seen["hyper"]), "draws": np.array(seen["v"] if plan.on_ridge else [])}
    return means | whole | {"last_v": state.v, "last_hyper": state.priors.hyper}
