"""Rounds of fresh pools, retuned in between, until the diagnostics pass.

start.py finds the posterior, rounds.py runs a plan, shortfall.py measures the draws, decision.py says
what comes next, and tuning.py turns that into the next plan.
"""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from twostage_stan.diagnostics.estimates import name_hyperparameters, pool_moments, with_r_hat
from twostage_stan.diagnostics.estimators import pareto_k, variance_across_pools
from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.diagnostics.verdict import drift, judge
from twostage_stan.kernels.joint.condensing import condense
from twostage_stan.kernels.pools.revisits import Revisit
from twostage_stan.kernels.ridges import Ridges, find_ridges
from twostage_stan.methods.adaptive import constants as tune
from twostage_stan.methods.adaptive.decision import Standing, before_looking, decide
from twostage_stan.methods.adaptive.mending import mended
from twostage_stan.methods.adaptive.rounds import Plan, Round, join, run_round
from twostage_stan.methods.adaptive.shortfall import Shortfall, measure_shortfall, sd_shortfall
from twostage_stan.methods.adaptive.start import approximate, disperse
from twostage_stan.methods.adaptive.tuning import Tuner
from twostage_stan.methods.joint.control import run_joint
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.settings import Settings, out_of_work
from twostage_stan.model.families import FAMILIES
from twostage_stan.runs.checkpoints import Arrays, named
from twostage_stan.streams import Stream

_LOG = logging.getLogger(__name__)


def run_adaptive(
    problem: Problem, settings: Settings, guess: tuple[np.ndarray, np.ndarray] | None = None
) -> Outcome:
    """`guess` is each site's mean and covariance under a nearby posterior, if one is known."""
    start = problem.checkpoints.remember(named("start", guess), lambda: approximate(problem, guess))
    return _Rounds(problem, settings, start).run() or run_joint(problem, settings, on_ridge=True)


def hands_over(problem: Problem) -> bool:
    """By a short trial: whether `run_adaptive` is likely to turn to gradient steps."""
    rounds = _Rounds(problem, Settings(ess=tune.TRIAL_ESS), approximate(problem))
    plan = rounds.warm_up()
    seen, block = rounds.run_plan(plan, "a trial"), plan.pools.draws
    short = measure_shortfall(
        problem, seen, seen, block, tune.USUAL_ESS, pool_moments(problem, seen.points, block)
    )
    return short.sliding and _suits_gradient_steps(problem)


def _suits_gradient_steps(problem: Problem) -> bool:
    """Once whole fields are seen to slide. A latent series or a dense prior makes those steps too dear."""
    model, most = problem.model, min(tune.SPARSE_PRIOR * problem.n_sites, tune.MOST_JOINT_ENTRIES)
    if FAMILIES[model.family].latent or len(problem.prior.rows) > most:
        return False
    return model.lag or condense(model, problem.dataset) is not None


class _Rounds:
    def __init__(self, problem: Problem, settings: Settings, start: Arrays) -> None:
        self.problem, self.settings, self.tuner = problem, settings, Tuner(problem, settings, start)
        self.states = disperse(problem, start, settings.chains)
        self.history: list[dict[str, Any]] = []
        self.spent = 0.0

    def run_plan(self, plan: Plan, label: str) -> Round:
        with self.problem.progress.task(
            f"Round {plan.number + 1}: {label}", plan.steps * len(self.states)
        ) as advance:
            self.states, result = run_round(self.problem, plan, self.states, advance)
        self.spent += plan.steps * plan.seconds
        pools, fields = plan.pools, self.problem.model.fields
        self.history.append(
            {
                "pools_per_chain": plan.steps,
                "mean_pool_size": round(float(pools.sizes.mean()), 1),
                "largest_pool": int(pools.sizes.max()),
                "sweeps_per_pool": pools.draws * pools.thin,
                "joint_modes": 0 if pools.ridges is None else len(pools.ridges.noise),
                "scaled_fields": [fields[kernel.field].name for kernel in plan.scalings],
                "kept": False,
            }
        )
        return result

    def _rng(self, purpose: int = 0) -> np.random.Generator:
        return self.problem.rng(Stream.TUNING, len(self.history), purpose)

    def _find_ridges(self, seen: Round) -> Ridges:
        def compute() -> Arrays:
            some = slice(None, None, -(-seen.points.shape[1] // tune.RIDGE_DRAWS))
            points, hyper = (
                np.concatenate(np.asarray(draws[:, some])) for draws in (seen.points, seen.hyper)
            )
            return vars(find_ridges(self.problem, points, hyper, self.tuner.covariance, self._rng(1)))

        return Ridges(**self.problem.checkpoints.remember(named("ridges", self.states), compute))

    def warm_up(self) -> Plan:
        """Returns the first plan whose draws may be kept."""
        for number, (steps, draws, widen) in enumerate(tune.WARM_UP):
            plan = self.tuner.plan(number, steps, draws, tune.WARM_UP_SWEEPS)
            last = self.run_plan(replace(plan, archived=False), "warming up")
            self.tuner.learn_from(last, last, self._rng(), widen)
        return self.tuner.opening(len(self.history))

    def run(self) -> Outcome | None:
        """None if gradient steps should take over."""
        tuner, wanted = self.tuner, self.settings.ess
        plan, label, kept = self.warm_up(), "sampling", None
        allowance = max(
            tune.LEAST_BUDGET * max(1, wanted / tune.USUAL_ESS),
            tune.BUDGET_ROUNDS * plan.steps * plan.seconds,
        )
        budget, first_kept, to_come = allowance * self.settings.budget, plan.number, 0

        while True:
            last, block = self.run_plan(plan, label), plan.pools.draws
            kept = last if kept is None else join([kept, last])
            moments = pool_moments(self.problem, kept.points, block)
            unmended = measure_shortfall(self.problem, kept, last, block, wanted, moments)
            self.history[-1] |= unmended.summary()
            _LOG.debug("%s, %.1f times short", self.history[-1], unmended.ratio)
            if unmended.sliding and _suits_gradient_steps(self.problem):
                return None
            kept, short, outcome = self._conclude(kept, last, unmended, plan)

            rest, length = short.but_for_strays(self.problem, wanted), kept.points.shape[1] // block
            drifting = outcome is not None and any(finding.kind == "drift" for finding in outcome.findings)
            affordable = (budget - self.spent) / plan.seconds
            standing = Standing(length, rest if rest > 1 else short.ratio, affordable, drifting)
            if decide(standing).action == "stop" or (outcome is not None and not outcome.curable):
                return self._finish(outcome or self._judge(kept, short, block), kept, first_kept)

            action, label = "extend", f"lowest ESS {short.site_ess.min():.0f} of {wanted}"
            if drifting or not to_come:
                lowest = np.minimum(short.site_ess, unmended.site_ess)
                new_ridges = self._retune(kept, last, short._replace(site_ess=lowest))
                affordable = max((budget - self.spent) / tuner.plan(0, 1, block).seconds, tune.LEAST_STEPS)
                action, to_come = decide(standing._replace(affordable=affordable, new_ridges=new_ridges))
            if action == "restart":
                kept, first_kept = None, len(self.history)
                plan, to_come = tuner.opening(first_kept, to_come), 0
            else:
                steps = before_looking(to_come, length, plan.seconds)
                kept, block = self._thinned(kept, block, length + steps)
                plan, to_come = tuner.plan(len(self.history), steps, block), to_come - steps

    def _conclude(
        self, kept: Round, last: Round, short: Shortfall, plan: Plan
    ) -> tuple[Round, Shortfall, Outcome | None]:
        """If only a few sites lag or have heavy tails, mend them. The verdict waits for every ESS."""
        problem, wanted, block = self.problem, self.settings.ess, plan.pools.draws
        if short.but_for_strays(problem, wanted) > 1:
            return kept, short, None
        tails, outcome = sd_shortfall(short.moments.kurtosis, short.sites.ess, wanted), None
        tails *= tails > max(tune.HEAVY_TAILS, np.quantile(tails, 1 - tune.STRAY_SHARE))
        for attempt in range(tune.REVISITS + 1):
            if attempt < tune.REVISITS and (revisit := self._revisit(kept, short, tails, plan, attempt)):
                kept, sites = mended(problem, kept, revisit, block, (plan.number, attempt)), revisit.sites
                moments = short.moments.with_sites(
                    sites, pool_moments(problem, kept.points[:, :, sites], block)
                )
                short, outcome = measure_shortfall(problem, kept, last, block, wanted, moments), None
            elif outcome is not None or short.ratio > 1:
                break
            tails[:] = 0
            if short.ratio <= 1:
                outcome = self._judge(kept, short, block)
                short = short.with_findings(outcome.findings, wanted) if outcome.curable else short
                _LOG.debug("%s", [finding.message for finding in outcome.findings])
                if not (outcome.curable and all(finding.sites for finding in outcome.findings)):
                    break
        return kept, short, outcome

    def _revisit(
        self, kept: Round, short: Shortfall, tails: np.ndarray, plan: Plan, attempt: int
    ) -> Revisit | None:
        """The one to make next, if any site needs it and another round would not be cheaper."""
        problem, wanted, block = self.problem, self.settings.ess, plan.pools.draws
        lagging = short.site_ess < tune.STRAY_MARGIN * wanted * (short.ratio > 1)
        sites = np.flatnonzero((lagging | (tails > 0)) & problem.pooled)
        chains, length = kept.points.shape[:2]
        if not len(sites) or short.but_for_strays(problem, wanted) > 1:
            return None
        revisit = self.tuner.revisit(kept, sites, short.site_ess[sites], attempt)
        seconds = self.tuner.revisit_seconds(revisit, chains * length, block)
        if seconds > (tune.MARGIN * max(short.ratio, tails.max()) - 1) * plan.seconds * length / block:
            return None
        self.spent += seconds
        self.history[-1]["sites_revisited"] = [*self.history[-1].get("sites_revisited", []), len(sites)]
        _LOG.debug("revisiting %d sites, lowest ESS %.0f", len(sites), short.site_ess.min())
        return revisit

    def _retune(self, kept: Round, last: Round, short: Shortfall) -> bool:
        """Returns whether ridge moves have just been switched on."""
        tuner = self.tuner
        new_ridges = short.sliding and tuner.ridges is None
        if new_ridges or (tuner.ridges is not None and short.ratio > tune.FAR_SHORT):
            tuner.ridges = self._find_ridges(kept)
        tuner.aim_at(short, last)
        tuner.learn_from(kept, last, self._rng())
        if new_ridges:
            tuner.reset()
        return new_ridges

    def _thinned(self, kept: Round, block: int, steps: int) -> tuple[Round, int]:
        """Fewer draws from each pool, so that `steps` pools per chain stay within what is worth keeping."""
        while block > 2 and steps * block * len(self.states) > self.tuner.most_draws:
            kept, block = kept._replace(points=kept.points[:, 1::2], hyper=kept.hyper[:, 1::2]), block // 2
        return kept, block

    def _judge(self, kept: Round, short: Shortfall, block: int) -> Outcome:
        problem, variance = self.problem, partial(variance_across_pools, block=block)
        hyper, sites = (
            name_hyperparameters(problem, kept.hyper),
            with_r_hat(problem, kept.points, short.sites),
        )
        outcome = judge(problem, kept.points, hyper, variance, self.settings.ess, sites)
        outcome.findings += drift(problem, outcome, variance, block)
        return outcome

    def _finish(self, outcome: Outcome, kept: Round, first_kept: int) -> Outcome:
        for entry in self.history[first_kept:]:
            entry["kept"] = True
        archive, usage, unpooled = kept.archive(), kept.usage, np.where(self.problem.pooled, 0, np.nan)
        return replace(
            outcome,
            remedy=out_of_work(self.settings),
            site_checks={
                "candidates": usage.candidates,
                "pool_ess": usage.pool_ess * self.problem.pooled + unpooled,
                "pareto_k": pareto_k(usage.largest) + unpooled,
                "acceptance": usage.acceptance / usage.pools,
            },
            details={"rounds": self.history},
            pools=archive and archive._asdict(),
        )
