"""How the adaptive method spends its effort. Costs come from formulas, not clocks, so that runs repeat."""

import math
from dataclasses import dataclass

import numpy as np

from twostage_stan.fitting.checkpoints import Arrays
from twostage_stan.fitting.modes import Modes
from twostage_stan.fitting.problem import Problem
from twostage_stan.fitting.rounds import Plan, Round
from twostage_stan.fitting.settings import Settings
from twostage_stan.model.families import FAMILIES
from twostage_stan.stage_one.candidates import MAX_SIZE
from twostage_stan.stage_one.proposal import Proposal, from_gaussian, learn
from twostage_stan.stage_two.pools import Overrelaxation

CHOICES = 20  # candidates that a visit should effectively choose among
_LEAST_SIZE = 32
_MOST_CANDIDATES = 12_000_000  # in one chain's pools
_SWEEP_SHARE = 0.5  # the cost of sweeping candidates over that of drawing them, until a better one is known
_LEAST_SWEEPS, _MOST_SWEEPS = 32, 4096
_LEAST_STEP_SECONDS = 0.2
_CALL_SECONDS = 0.008
_LEARNING_DRAWS = 2048


@dataclass(frozen=True)
class Costs:
    """Rough core seconds."""

    candidate: np.ndarray  # (site,)
    call: float  # starting Stan and reading the panel
    sweep: float  # apart from scanning
    scan: float  # one candidate

    @classmethod
    def of(cls, problem: Problem) -> "Costs":
        return cls(
            candidate=1e-9 * np.asarray(FAMILIES[problem.model.family].cost(problem.n_rows)),
            call=_CALL_SECONDS + 6e-7 * problem.n_rows.sum(),
            sweep=1e-9 * (250 * problem.n_sites + 1.5 * len(problem.prior.rows)),
            scan=1e-9 * 0.2 * (problem.n_fields + 1),
        )


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2 ** np.round(np.log2(values)).astype(np.int64)


class Tuner:
    """Holds what has been learned about each site, and turns it into the next round's plan."""

    def __init__(self, problem: Problem, settings: Settings, start: Arrays) -> None:
        self.problem, self.settings, self.costs = problem, settings, Costs.of(problem)
        self.pivot = problem.n_fields - 1
        self.covariance, self.conditional = start["covariance"], start["conditional"]
        self.proposal: Proposal = from_gaussian(start["mean"], self.covariance, self.pivot, widen=1.2)
        self.modes: Modes | None = None
        self.boost = np.ones(problem.n_sites)  # how many times CHOICES each site gets
        self.sweep_share = _SWEEP_SHARE
        # Where candidates are cheap, small pools would save less than they risk.
        self._least = np.clip(
            _LEAST_STEP_SECONDS / (settings.chains * self.costs.candidate.sum()), _LEAST_SIZE, 256
        )
        self.sizes = self._allowed(np.full(problem.n_sites, 64 * 1.25 ** max(0, problem.n_fields - 5)))
        # Draws beyond a few times the ESS wanted add little precision, and on large maps much memory.
        self.kept_draws = settings.ess * (5 if start["mean"].size < 30_000 else 3)

    def _allowed(self, sizes: np.ndarray) -> np.ndarray:
        sizes = np.clip(sizes, self._least, MAX_SIZE)
        sizes = np.maximum(sizes * min(1, _MOST_CANDIDATES / sizes.sum()), _LEAST_SIZE)
        return _power_of_two(sizes) * self.problem.pooled

    def learn_from(self, seen: Round, last: Round, rng: np.random.Generator) -> None:
        """Refit the proposals to the draws `seen`, and size the pools by how the `last` round used them."""
        thin = max(1, seen.points.shape[0] * seen.points.shape[1] // _LEARNING_DRAWS)
        draws = seen.points[:, ::thin].reshape(-1, *seen.points.shape[2:])
        if self.modes is not None:
            draws = draws - self.modes.note(draws, rng)[0].astype(np.float32)
        worth = np.where(self.problem.pooled, np.minimum(seen.usage.pool_ess, len(draws) / 2), 0)
        self.proposal, self.covariance = learn(draws, worth, self.covariance, self.pivot)

        # A visit that chooses among c candidates stays put with probability 1 / c.
        choices = last.usage.pools / np.maximum(last.usage.staying, 1e-9)
        wanted = CHOICES * self.boost * (0.6 if self.modes is not None else 1)
        growth = np.clip((wanted - 1) / np.maximum(choices - 1, 1e-9), 0.5, 4)
        self.sizes = self._allowed(last.usage.candidates / last.usage.pools * growth)

    def rebalance(self, pool_share: float) -> None:
        """Error a / candidates + b / sweeps is least, for its cost, when costs are in proportion to errors."""
        share = min(max(pool_share, 0.08), 0.92)
        self.sweep_share = min(max(math.sqrt(self.sweep_share * (1 - share) / share), 0.15), 6)

    def plan(self, number: int, steps: int, draws: int) -> Plan:
        costs, chains, f = self.costs, self.settings.chains, self.problem.n_fields
        drawing = costs.candidate @ self.sizes + costs.call / chains
        if self.modes is not None:
            drawing += 2 * (costs.call / chains + (2 * len(self.modes.noise) + 1) * costs.candidate.sum())
        sweep = costs.sweep + costs.scan * self.sizes.sum()
        sweeps = np.clip(self.sweep_share * drawing / sweep, _LEAST_SWEEPS, _MOST_SWEEPS)
        thin = math.ceil(sweeps / draws)
        return Plan(
            number=number,
            proposal=self.proposal,
            overrelaxation=Overrelaxation.along_slowest(self.covariance[:, :f, :f], self.conditional),
            modes=self.modes,
            sizes=self.sizes,
            steps=steps,
            draws=draws,
            thin=thin,
            seconds=chains * (drawing + sweep * draws * thin),
        )

    def opening(self, number: int, least_steps: int = 0) -> Plan:
        """The first round whose draws may be kept. It has enough pools to estimate their own error."""
        chains = self.settings.chains
        seconds = self.plan(number, 1, 1).seconds
        pools = np.clip(1.5 * chains / seconds, 32, 96) * max(1, self.settings.ess / 400)
        steps = max(math.ceil(pools / chains), least_steps, 4)
        draws = 2 ** max(1, math.ceil(math.log2(max(self.kept_draws, 512) / (chains * steps))))
        return self.plan(number, steps, draws)
