"""The default method: rounds of fresh pools, retuned in between, until the diagnostics pass."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from twostage_stan.fitting.archive import merge, newest
from twostage_stan.fitting.checkpoints import Arrays
from twostage_stan.fitting.estimates import (
    estimate,
    estimate_sites,
    name_hyperparameters,
    stacked,
    with_averages,
)
from twostage_stan.fitting.mixing import pareto_k, pool_share, variance_across_pools
from twostage_stan.fitting.modes import Modes, find_modes
from twostage_stan.fitting.problem import Problem
from twostage_stan.fitting.rounds import Plan, Round, join, run_round
from twostage_stan.fitting.settings import Settings
from twostage_stan.fitting.start import approximate
from twostage_stan.fitting.tuning import CHOICES, Tuner
from twostage_stan.fitting.verdict import OVERALL_SHARE, Outcome, drift, judge, site_ess, too_sharp
from twostage_stan.stage_two.prior import State

_STREAM = 2
_WARM_UP = ((2, 32), (3, 48))  # pools per chain, and draws from each
_LEAST_BUDGET = 600.0  # core seconds, by the cost model
_BUDGET_ROUNDS = 15  # times the first full round
_FAR_SHORT = 4.0  # a sample this many times too small is dropped rather than extended


def run_adaptive(
    problem: Problem, settings: Settings, guess: tuple[np.ndarray, np.ndarray] | None = None
) -> Outcome:
    """`guess` is each site's mean and covariance under a nearby posterior, if one is known."""
    start = problem.checkpoints.remember("start", lambda: approximate(problem, guess))
    return _Rounds(problem, settings, start).run()


class _Rounds:
    def __init__(self, problem: Problem, settings: Settings, start: Arrays) -> None:
        self.problem, self.settings, self.tuner = problem, settings, Tuner(problem, settings, start)
        noise = problem.rng(_STREAM).standard_normal((settings.chains, *start["mean"].shape, 1))
        points = start["mean"] + 0.5 * (np.linalg.cholesky(start["covariance"]) @ noise)[..., 0]
        self.states = [
            State(mine.astype(np.float32).astype(np.float64), start["hyper"].copy()) for mine in points
        ]
        self.history: list[dict[str, object]] = []
        self.spent = 0.0

    def _run(self, plan: Plan, label: str) -> Round:
        with self.problem.progress.task(f"Round {plan.number + 1}: {label}", plan.steps) as advance:
            result = run_round(self.problem, plan, self.states, advance)
        self.spent += plan.steps * plan.seconds
        self.history.append(
            {
                "pools_per_chain": plan.steps,
                "mean_pool_size": round(float(plan.sizes.mean()), 1),
                "largest_pool": int(plan.sizes.max()),
                "sweeps_per_pool": plan.draws * plan.thin,
                "joint_modes": 0 if plan.modes is None else len(plan.modes.noise),
                "kept": False,
            }
        )
        return result

    def _rng(self, purpose: int = 0) -> np.random.Generator:
        return self.problem.rng(_STREAM, len(self.history), purpose)

    def _find_modes(self, seen: Round) -> Modes:
        def compute() -> Arrays:
            points, hyper = (draws.reshape(-1, *draws.shape[2:]) for draws in (seen.points, seen.hyper))
            return vars(find_modes(self.problem, points, hyper, self.tuner.covariance, self._rng(1)))

        return Modes(**self.problem.checkpoints.remember(f"modes-{len(self.history)}", compute))

    def run(self) -> Outcome:
        problem, tuner, wanted = self.problem, self.tuner, self.settings.ess
        for number, (steps, draws) in enumerate(_WARM_UP):
            last = self._run(tuner.plan(number, steps, draws), "warming up")
            tuner.learn_from(last, last, self._rng())
        plan = tuner.opening(len(self.history))
        allowance = max(_LEAST_BUDGET * max(1, wanted / 400), _BUDGET_ROUNDS * plan.steps * plan.seconds)
        budget, kept, label = allowance * self.settings.budget, None, "sampling"

        while True:
            last = self._run(plan, label)
            first_kept = plan.number if kept is None else first_kept
            kept, block = last if kept is None else join([kept, last]), plan.draws
            steps = kept.points.shape[1] // block
            variance = partial(variance_across_pools, block=block)
            hyper = name_hyperparameters(problem, kept.hyper)
            sites = estimate_sites(problem, kept.points, variance, converged=False)
            overall_draws = stacked(with_averages(problem, kept.points, hyper))
            overall = estimate(overall_draws, variance, converged=False)
            ess = np.maximum(site_ess(sites), 1)
            overall_shortfall = wanted * OVERALL_SHARE / max(overall.ess.min(), 1)
            shortfall = max(wanted / ess.min(), overall_shortfall)
            self.history[-1]["lowest_ess"] = round(float(ess.min()))
            if __import__("os").environ.get("TSDEBUG"):
                print(
                    self.history[-1],
                    round(self.spent, 1),
                    np.quantile(ess, [0.01, 0.1, 0.5]).round(),
                    overall.ess.round(),
                    np.quantile(last.usage.pools / last.usage.staying, [0, 0.1, 0.5]).round(),
                    flush=True,
                )

            out_of_budget = self.spent + 4 * plan.seconds > budget
            drifting = False
            if shortfall <= 1 or out_of_budget:
                outcome = judge(problem, kept.points, hyper, variance, wanted)
                outcome.findings += drift(problem, outcome, variance, block)
                if not outcome.findings or out_of_budget:
                    return self._finish(outcome, kept, first_kept)
                drifting = any(finding.kind == "drift" for finding in outcome.findings)
                shortfall = 1.5

            # The last round's draws of the quantities that lag most show whether pools or sweeps hold them back.
            lag = np.concatenate([np.nan_to_num(sites.ess, nan=np.inf).ravel(), overall.ess / OVERALL_SHARE])
            worst = np.argsort(lag, kind="stable")[: max(6, len(lag) // 30)]
            recent = last.points.reshape(*last.points.shape[:2], -1)
            recent = np.concatenate([recent, overall_draws[:, -recent.shape[1] :]], axis=2, dtype=np.float32)
            share = pool_share(recent[:, :, worst], block)
            new_modes = self._retune(kept, last, ess, overall.ess, shortfall, share)
            affordable = (budget - self.spent) / tuner.plan(0, 1, block).seconds
            label = f"lowest ESS {ess.min():.0f} of {wanted}"
            if (drifting or new_modes or shortfall > _FAR_SHORT) and affordable > 4 * steps:
                kept, plan = (
                    None,
                    tuner.opening(len(self.history), math.ceil((4 if new_modes else 1.5) * steps)),
                )
                continue
            more = steps * np.clip(1.25 * shortfall - 1, 0.3, 1.5)
            more = math.ceil(max(min(more, affordable), 2))
            while block > 2 and (steps + more) * block * len(self.states) >= 2.1 * max(tuner.kept_draws, 512):
                kept, block = (
                    kept._replace(points=kept.points[:, 1::2], hyper=kept.hyper[:, 1::2]),
                    block // 2,
                )
            plan = tuner.plan(len(self.history), more, block)

    def _retune(
        self,
        kept: Round,
        last: Round,
        ess: np.ndarray,
        overall_ess: np.ndarray,
        shortfall: float,
        share: float,
    ) -> bool:
        """Aim the next round's effort at what is lagging. Returns whether joint moves have just begun."""
        tuner, wanted, n_fields = self.tuner, self.settings.ess, self.problem.n_fields
        # Less than one independent draw of a whole field per pool: larger pools would be the slow cure.
        sliding = overall_ess[-n_fields:].min() < 0.6 * kept.usage.pools[0] and np.median(ess) < wanted / 2
        new_modes = sliding and tuner.modes is None
        if new_modes or tuner.modes is not None and shortfall > _FAR_SHORT:
            tuner.modes = self._find_modes(kept)

        lagging = ess < (min(wanted, np.median(ess) / 2) if tuner.modes is not None else wanted)
        if share < 0.35:
            lagging &= ess < np.median(ess) / 5
        factor = np.where(
            lagging, np.where(ess < np.median(ess) / 4, 4, 2), np.where(ess > 2.5 * wanted, 0.5, 1)
        )
        choices = last.usage.pools / np.maximum(last.usage.staying, 1e-9)
        # Boosts start from what a site has, which the smallest pool size may have made more than it asked for.
        tuner.boost = np.clip(
            np.where(lagging, np.maximum(tuner.boost, choices / CHOICES), tuner.boost) * factor, 0.5, 64
        )
        tuner.rebalance(share)
        if __import__("os").environ.get("TSDEBUG"):
            print("   share", round(share, 2), tuner.sweep_share, lagging.sum())
        tuner.learn_from(kept, last, self._rng())
        return new_modes

    def _finish(self, outcome: Outcome, kept: Round, first_kept: int) -> Outcome:
        for entry in self.history[first_kept:]:
            entry["kept"] = True
        usage, unpooled = kept.usage, np.where(self.problem.pooled, 0, np.nan)
        return replace(
            outcome,
            findings=outcome.findings + too_sharp(outcome),
            remedy=(
                f"The work allowed ran out. Allow more with --budget {4 * self.settings.budget:g}, "
                "or give weakly informed parameters a firmer prior with --prior."
            ),
            site_checks={
                "candidates": usage.candidates,
                "pool_ess": usage.pool_ess * self.problem.pooled + unpooled,
                "pareto_k": pareto_k(usage.largest) + unpooled,
                "acceptance": usage.acceptance / usage.pools,
            },
            details={"rounds": self.history},
            pools=merge(newest(kept.archive))._asdict(),
        )
