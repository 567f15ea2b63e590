"""Warm up, then sample until the diagnostics pass.

start.py finds the posterior, chains.py runs a plan, and tuning.py refits the plan to what the chains saw.
Every kernel keeps the exact posterior, so draws under different plans may be kept together.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from twostage_stan.diagnostics.estimators import variance_of_mean
from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.diagnostics.verdict import (
    MAX_DIVERGENT_SHARE,
    OVERALL_SHARE,
    check_divergences,
    drift,
    judge,
    site_ess,
)
from twostage_stan.kernels.joint.factoring import Joint
from twostage_stan.kernels.joint.ridge_flights import may_have_ridge
from twostage_stan.methods.adaptive.decision import Standing, before_looking, decide
from twostage_stan.methods.joint import constants as tune
from twostage_stan.methods.joint.chains import Stretch, sample, warm_up
from twostage_stan.methods.joint.draws import FLIGHTS, joined, named_blocks, thinned
from twostage_stan.methods.joint.start import disperse, find_mode
from twostage_stan.methods.joint.tuning import (
    economical,
    first_plan,
    grown_pools,
    onto_ridge,
    refitted,
    retuned,
    seconds,
    with_pools,
    with_repeats,
)
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.settings import Settings, out_of_work
from twostage_stan.progress import Advance
from twostage_stan.runs.checkpoints import Arrays, named
from twostage_stan.streams import Stream

_LOG = logging.getLogger(__name__)


def run_joint(problem: Problem, settings: Settings, on_ridge: bool = False) -> Outcome:
    """`on_ridge` says that `rho` and the coefficients are already known to slide together."""
    joint = Joint(problem.model, problem.dataset, problem.chain_threads)
    return _Run(problem, settings, joint, on_ridge and may_have_ridge(joint)).run()


class _Run:
    def __init__(self, problem: Problem, settings: Settings, joint: Joint, on_ridge: bool) -> None:
        self.problem, self.settings, self.joint = problem, settings, joint
        self.history: list[dict[str, object]] = []
        self.spent = 0  # iterations of a chain
        with problem.progress.task("Finding the posterior") as advance:
            start = problem.checkpoints.remember(
                named("mode", on_ridge), lambda: find_mode(joint, advance, on_ridge)
            )
            self.plan = first_plan(self.joint, start["v"], start["hyper"])
        if on_ridge:
            self.plan = onto_ridge(self.joint, self.plan)
        self.v = np.tile(start["v"], (settings.chains, 1))
        self.hyper = disperse(start["hyper"], settings.chains, problem.rng(Stream.JOINT_START))
        self.caution = tune.RIDGE_CAUTION if on_ridge else 1.0  # times the step that warm-up finds
        self.pool_sizes = np.zeros(len(joint.vector.sites), np.int64)

    def _chains(
        self, task: Callable[[Joint, Stretch], Arrays], iterations: int, thin: int, advance: Advance
    ) -> Arrays:
        """What each chain's task returns, stacked."""
        problem, plan = self.problem, self.plan
        stretches = [
            Stretch(
                plan, v, hyper, iterations, thin, problem.seed, (self.spent, chain), problem.ticker(advance)
            )
            for chain, (v, hyper) in enumerate(zip(self.v, self.hyper, strict=True))
        ]

        def compute() -> Arrays:
            results = list(problem.on_workers(task, stretches, self.joint))
            return {name: np.stack([result[name] for result in results]) for name in results[0]}

        name = named(
            f"{task.__name__}-{self.spent}",
            plan.quadratic.linear,
            plan.flight.step,
            plan.pools,
            plan.repeats,
            self.v,
            iterations,
            thin,
        )
        result = problem.checkpoints.remember(name, compute)
        for stretch in stretches:
            stretch.ticker.finish(iterations)
        self.v, self.hyper, self.spent = (
            result.pop("last_v"),
            result.pop("last_hyper"),
            self.spent + iterations,
        )
        return result

    def _note(self, iterations: int, **more: object) -> None:
        plan = self.plan
        self.history.append(
            {
                "iterations_per_chain": iterations,
                "step": round(plan.flight.step, 3),
                "hyperparameter_turns": [round(block.angle, 2) for block in plan.carrying],
                "repeats": plan.repeats,
                "sites_with_pools": int(np.count_nonzero(self.pool_sizes)),
                "kept": False,
            }
            | more
        )
        _LOG.debug("%s %s", self.history[-1], self.joint.natural(self.hyper.mean(axis=0), slice(None)))

    def _warm_up(self, windows: tuple[int, ...]) -> None:
        with self.problem.progress.task("Warming up", sum(windows) * len(self.v)) as advance:
            for iterations in windows:
                window = self._chains(warm_up, iterations, 1, advance)
                self.plan = replace(self.plan, held=self.plan.held and self.spent < tune.HELD_ITERATIONS)
                self.plan = refitted(self.joint, self.plan, window, iterations >= tune.SETTLING_WINDOW)
                if self.plan.on_ridge and iterations >= tune.LONG_WINDOW:
                    self.plan = with_repeats(self.joint, self.plan, window["hyper"])
                self._note(iterations)
        flight = replace(self.plan.flight, step=max(self.caution * self.plan.flight.step, tune.LEAST_STEP))
        self.plan = economical(self.joint, replace(self.plan, flight=flight))

    def _sample(self, draws: int, thin: int, label: str) -> Arrays:
        each = len(self.v) * thin * seconds(self.joint, self.plan)
        # The moves of the hyperparameters take turns, which begin afresh in each stretch.
        stride = max(int(tune.SECONDS_BETWEEN_CHECKPOINTS / each), 4 * len(self.plan.moves), 1)
        with self.problem.progress.task(label, draws * thin * len(self.v)) as advance:
            lengths = (min(stride, draws - first) for first in range(0, draws, stride))
            return joined([self._chains(sample, length * thin, thin, advance) for length in lengths])

    def _judge(self, kept: Arrays) -> Outcome:
        points, hyper, shared = named_blocks(self.joint, kept)
        if (condensed := self.joint.condensed) is not None:
            sds = np.sqrt(np.dstack([hyper[f"variance[{field.name}]"] for field in self.joint.model.fields]))
            rng = self.problem.rng(Stream.EMPTY_SITES, self.spent)
            points = np.stack([condensed.restored(*chain, rng) for chain in zip(points, sds, strict=True)])
        outcome = judge(self.problem, points, hyper, variance_of_mean, self.settings.ess, shared=shared)
        check_divergences(outcome, kept["diverging"], "gradient steps")
        outcome.findings += drift(self.problem, outcome, variance_of_mean)
        return outcome

    def run(self) -> Outcome:
        wanted, chains = self.settings.ess, self.settings.chains
        budget = self.settings.budget * max(tune.BUDGET * wanted, tune.LEAST_BUDGET) / chains
        budget *= tune.RIDGE_BUDGET if self.plan.on_ridge else 1
        most_draws = max(tune.MOST_KEPT * wanted / chains, 4 * tune.LEAST_DRAWS)
        self._warm_up(tune.WINDOWS + tune.RIDGE_WINDOWS * self.plan.on_ridge)
        first = tune.FIRST_RIDGE_DRAWS if self.plan.on_ridge else tune.FIRST_DRAWS
        draws, thin = max(math.ceil(first * wanted / chains), tune.LEAST_DRAWS), 1
        first_kept, label = len(self.history), "Sampling"
        earlier: list[Arrays] = []
        while True:
            last = self._sample(draws, thin, label)
            last_diverged = last["diverging"].sum() > max(MAX_DIVERGENT_SHARE * last["diverging"].size, 1)
            carried, kept = last.pop("carried").sum(axis=(0, 1)), joined([*earlier, last])
            outcome, length = self._judge(kept), kept["hyper"].shape[1]
            lowest, kinds = outcome.lowest_ess, {finding.kind for finding in outcome.findings}
            acceptance, divergences = round(float(kept["acceptance"].mean()), 2), int(kept["diverging"].sum())
            self._note(draws * thin, lowest_ess=round(lowest), acceptance=acceptance, divergences=divergences)
            _LOG.debug("%s", [finding.message for finding in outcome.findings])

            overall = outcome.overall.ess.min(initial=np.inf) / OVERALL_SHARE
            shortfall = max(wanted / max(min(lowest, overall), 1), tune.LEAST_SHORTFALL)
            unsettled = "drift" in kinds or kept["diverging"].sum() > max(
                tune.MANY_DIVERGENCES * kept["diverging"].size, 2
            )
            action, draws = decide(
                Standing(length, shortfall, (budget - self.spent) / thin, drifting=unsettled)
            )
            if not outcome.curable or action == "stop":
                return self._finish(outcome, kept, first_kept)
            if not self.plan.on_ridge and self._sliding(outcome, kept["acceptance"].size):
                del outcome, kept, last, earlier
                return _Run(self.problem, self.settings, self.joint, True).run()
            label, earlier = f"Sampling: lowest ESS {lowest:.0f} of {wanted}", [kept]
            self._retune(kept, carried, outcome)
            del outcome
            if "divergences" in kinds and last_diverged:
                self._be_cautious(tune.CAUTION if action == "restart" else tune.MILD_CAUTION)
            if action == "restart":
                self._warm_up(tune.WINDOWS[-1:] * 2)
                earlier, length, first_kept = [], 0, len(self.history)
            if self.plan.on_ridge and action == "extend":  # where an ESS is noisy, and pools raise it
                draws = before_looking(draws, length, chains * thin * seconds(self.joint, self.plan))
            while length + draws > most_draws:
                earlier, length, draws, thin = (
                    list(map(thinned, earlier)),
                    length // 2,
                    -(-draws // 2),
                    2 * thin,
                )

    def _be_cautious(self, factor: float) -> None:
        step = max(factor * self.plan.flight.step, tune.LEAST_STEP)
        self.caution *= factor
        self.plan = replace(self.plan, flight=replace(self.plan.flight, step=step))

    def _sliding(self, outcome: Outcome, iterations: int) -> bool:
        if not may_have_ridge(self.joint):
            return False
        ess = dict(zip(outcome.hyper, outcome.overall.ess, strict=True)).get("average[gamma]")
        return bool((outcome.shared_estimates["rho"].ess if ess is None else ess) < tune.SLIDING * iterations)

    def _retune(self, kept: Arrays, carried: np.ndarray, outcome: Outcome) -> None:
        ess, iterations = site_ess(outcome.sites), kept["acceptance"].size
        if (condensed := self.joint.condensed) is not None:
            ess = np.where(condensed.counts > 1, np.inf, ess[condensed.sites])
        slow = outcome.overall.ess.min(initial=np.inf) < tune.SLOW_HYPERPARAMETERS * iterations
        plan = retuned(self.joint, self.plan, kept["hyper"], carried, slow)
        if plan.on_ridge:
            plan = with_repeats(self.joint, plan, kept["hyper"])
        if plan.slides is not None:
            plan = replace(plan, slides=plan.slides.spanning(self.joint, np.concatenate(kept["sites"])))
        every = [one.ess.ravel() for one in (outcome.sites, *outcome.shared_estimates.values())]
        lagging = ess < min(self.settings.ess, tune.LAGGING * np.nanmedian(np.concatenate(every)))
        self.pool_sizes = grown_pools(self.joint, plan, self.pool_sizes, lagging, ess)
        self.plan = with_pools(self.joint, plan, kept["sites"], ess, self.pool_sizes)

    def _finish(self, outcome: Outcome, kept: Arrays, first_kept: int) -> Outcome:
        for entry in self.history[first_kept:]:
            entry["kept"] = True
        n_draws = kept["hyper"].shape[1]
        by_draw = {
            name: kept[name][:, -(kept[name].shape[1] // n_draws * n_draws) :].reshape(
                len(self.v), n_draws, -1
            )
            for name in FLIGHTS
        }
        return replace(
            outcome,
            remedy=out_of_work(self.settings),
            sample_stats={
                "acceptance_rate": by_draw["acceptance"].mean(axis=2),
                "diverging": by_draw["diverging"].max(axis=2),
                "n_steps": by_draw["n_steps"].sum(axis=2),
            },
            details={
                "windows": self.history,
                "on_ridge": self.plan.on_ridge,
                "variables": self.joint.vector.size,
                "factor_entries": int(self.joint.factoriser.shape.value_starts[-1]),
            },
        )
