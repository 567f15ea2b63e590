"""How the adaptive method spends its effort. Costs come from formulas, not clocks, so that runs repeat."""

import math
from dataclasses import dataclass

import numpy as np

from twostage_stan.kernels.pools.arrangement import Overrelaxation
from twostage_stan.kernels.pools.candidates import MAX_SIZE
from twostage_stan.kernels.pools.proposal import Proposal, from_gaussian, roles_in
from twostage_stan.kernels.pools.revisits import SWEEPS, Revisit
from twostage_stan.kernels.pools.step import PoolKernel
from twostage_stan.kernels.ridges import Ridges
from twostage_stan.kernels.scaling import TRIES, ScalingKernel
from twostage_stan.methods.adaptive import constants as tune
from twostage_stan.methods.adaptive.learning import learn_proposals
from twostage_stan.methods.adaptive.rounds import Plan, Round
from twostage_stan.methods.adaptive.shortfall import Shortfall
from twostage_stan.methods.adaptive.variances import scalings_for
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.settings import Settings
from twostage_stan.model.families import FAMILIES
from twostage_stan.runs.checkpoints import Arrays


@dataclass(frozen=True)
class Costs:
    """Rough core seconds."""

    candidate: np.ndarray  # (site,)
    step: float
    sweep: float  # apart from scanning
    scan: float  # one candidate
    rebuild: float  # what a revisit needs of one draw
    scaling: float  # one such move

    @classmethod
    def of(cls, problem: Problem) -> "Costs":
        n_dependences = sum(structure.dependence is not None for structure in problem.structures)
        entries = (1 + n_dependences) * len(problem.prior.rows)
        candidate = 1e-9 * np.asarray(FAMILIES[problem.model.family].cost(problem.n_rows))
        fixed, each, power = tune.SCALING_COSTS
        fixed += (TRIES + 2) * tune.REBUILD_COST * entries * problem.n_fields
        return cls(
            candidate=candidate,
            step=1e-9 * tune.STEP_COST,
            sweep=1e-9 * (tune.VISIT_COST * problem.n_sites + tune.ENTRY_COST * entries),
            scan=1e-9 * tune.SCAN_COST * (problem.n_fields + 1),
            rebuild=1e-9 * tune.REBUILD_COST * entries,
            scaling=(TRIES + 1) * candidate.sum() + 1e-9 * (fixed + each * problem.n_sites**power),
        )


def _power_of_two(values: np.ndarray) -> np.ndarray:
    return 2 ** np.round(np.log2(values)).astype(np.int64)


class Tuner:
    """Holds what has been learned about each site, and turns it into the next round's plan."""

    def __init__(self, problem: Problem, settings: Settings, start: Arrays) -> None:
        self.problem, self.settings, self.costs = problem, settings, Costs.of(problem)
        self.roles = roles_in(problem.model)
        self.covariance, self.conditional = start["covariance"], start["conditional"]
        self.proposal: Proposal = from_gaussian(
            start["mean"], self.covariance, self.roles, tune.FIRST_WIDENING
        )
        self.ridges: Ridges | None = None
        self.scalings: tuple[ScalingKernel, ...] = ()
        cheapest = tune.LEAST_STEP_SECONDS / (settings.chains * self.costs.candidate.sum())
        self._least = np.clip(cheapest, tune.LEAST_SIZE, tune.MOST_LEAST_SIZE)
        values = start["mean"].size * max(1, settings.ess / tune.USUAL_ESS)
        each = float(np.clip(tune.KEPT_VALUES / values, *tune.KEPT_DRAWS))
        self.kept_draws = max(tune.LEAST_KEPT, settings.ess * each)
        self.most_draws = self.kept_draws * tune.MOST_KEPT
        self._ceiling = tune.FIRST_CEILING
        self.reset()

    def reset(self) -> None:
        """Return to the first pool sizes, as when ridge moves have removed the reason for larger ones."""
        problem, islands = self.problem, self.problem.islands
        each = np.clip(tune.ISLAND_SHARE * problem.n_sites / max(islands.sum(), 1), *tune.ISLAND_FACTORS)
        self.size_factor = np.where(islands, each, 1.0)  # how many times CHOICES each site gets
        first = tune.FIRST_SIZE * tune.FIRST_GROWTH ** max(0, problem.n_fields - tune.EASY_FIELDS)
        self.sizes = self._allowed(self.size_factor * first)
        slow = any(structure.dependence for structure in problem.structures)
        slow |= FAMILIES[problem.model.family].latent and problem.model.lag
        self.sweep_share = tune.SWEEP_SHARE * (tune.SLOW_SWEEPS if slow else 1)

    def _allowed(self, sizes: np.ndarray) -> np.ndarray:
        sizes = np.clip(sizes, self._least, MAX_SIZE)
        sizes *= min(1, tune.MOST_CANDIDATES / sizes.sum(), self._ceiling / np.median(sizes))
        return _power_of_two(np.maximum(sizes, tune.LEAST_SIZE)) * self.problem.pooled

    def learn_from(self, seen: Round, last: Round, rng: np.random.Generator, widen: float = 1.0) -> None:
        """Refit the proposals to the draws `seen`, and size the pools by how the `last` round used them."""
        ess, ridges = seen.usage.pool_ess * self.problem.pooled, (self.ridges, rng) if self.ridges else None
        widths = np.clip(
            1 + tune.WIDENING_PER_DOUBLING * np.log2(self.size_factor), widen, tune.MOST_WIDENING
        )
        self.proposal, self.covariance = learn_proposals(
            self.problem, seen.points, ess, self.covariance, widths, ridges
        )

        affordable = tune.SCALING_SHARE * (self.costs.candidate @ self.sizes) / self.costs.scaling
        self.scalings = scalings_for(self.problem, seen, self.covariance, self.scalings, int(affordable))

        wanted = tune.CHOICES * self.size_factor * (1 if self.ridges is None else tune.CHOICES_ON_RIDGES)
        growth = (wanted - 1) / np.maximum(last.usage.choices - 1, 1e-9)
        growth = np.clip(growth, tune.SHRINK_LIMIT, np.clip(self.size_factor, *tune.GROWTH_LIMITS))
        self.sizes = self._allowed(last.usage.candidates / last.usage.pools * growth)

    def aim_at(self, short: Shortfall, last: Round) -> None:
        """Move effort to the sites that lag, and between drawing candidates and sweeping them."""
        self._ceiling = MAX_SIZE
        ess, wanted, typical = short.site_ess, self.settings.ess, np.median(short.site_ess)
        lagging = ess < (wanted if self.ridges is None else min(wanted, tune.LAGGING_ON_RIDGES * typical))
        if short.pool_share is not None:
            # Error a / candidates + b / sweeps is least, for its cost, when costs are in the errors' ratio.
            share = np.clip(short.pool_share, *tune.POOL_SHARES)
            self.sweep_share = np.clip(math.sqrt(self.sweep_share * (1 - share) / share), *tune.SWEEP_SHARES)
            lagging &= (share > tune.POOLS_MATTER) | (ess < tune.BEHIND_ANYWAY * typical)

        cost, far = self.costs.candidate * self.sizes, lagging & (ess < tune.FAR_BEHIND * typical)
        leap = np.clip(tune.FAR_SHARE * cost.sum() / (cost[far].sum() + 1e-12), *tune.FAR_FACTORS)
        factor = np.select(
            [far, lagging, ess > tune.WELL_AHEAD * wanted], [leap, tune.LAGGING_FACTOR, tune.AHEAD_FACTOR], 1
        )
        # The smallest pool size may have given a site more than it asked for.
        had = np.where(
            lagging, np.maximum(self.size_factor, last.usage.choices / tune.CHOICES), self.size_factor
        )
        self.size_factor = np.clip(had * factor, 1, tune.MOST_FACTOR)

    def revisit(self, kept: Round, sites: np.ndarray, ess: np.ndarray, attempt: int) -> Revisit:
        """Of `sites`, whose draws are worth `ess` independent ones."""
        sizes = np.clip(self.sizes[sites] * tune.REVISIT_GROWTH, *tune.FIRST_REVISITS)
        sizes = np.minimum(sizes * tune.REVISIT_GROWTH**attempt, MAX_SIZE)
        sizes = np.ceil(sizes * min(1, tune.MOST_CANDIDATES / sizes.sum())).astype(np.int64)
        widen, points = np.full(len(sites), tune.REVISIT_WIDENING), kept.points[:, :, sites]
        return Revisit(
            sites, learn_proposals(self.problem, points, ess, self.covariance[sites], widen)[0], sizes
        )

    def revisit_seconds(self, revisit: Revisit, draws: int, block: int) -> float:
        costs = self.costs
        drawing = costs.candidate[revisit.sites] @ (revisit.sizes / block + 1)
        return draws * float(drawing + costs.rebuild + SWEEPS * costs.scan * revisit.sizes.sum())

    def plan(self, number: int, steps: int, draws: int, most_sweeps: int = tune.MOST_SWEEPS) -> Plan:
        costs, fields = self.costs, self.problem.model.layout.fields
        drawing = costs.candidate @ self.sizes + costs.step
        if self.ridges is not None:
            drawing += 2 * (2 * costs.step + (2 * len(self.ridges.noise) + 1) * costs.candidate.sum())
        sweep = costs.sweep + costs.scan * self.sizes.sum()
        share = self.sweep_share * (tune.SCALING_SWEEPS if self.scalings else 1)
        sweeps = np.clip(share * drawing / sweep, tune.LEAST_SWEEPS, most_sweeps)
        drawing += costs.scaling * len(self.scalings)
        thin = 2 * int(sweeps / draws / 2) + 1  # odd, or pairs of reflections would undo each other
        overrelaxation = Overrelaxation.along_slowest(self.covariance[:, fields, fields], self.conditional)
        pools = PoolKernel(self.proposal, overrelaxation, self.sizes, draws, thin, self.ridges)
        seconds = self.settings.chains * (drawing + sweep * draws * thin)
        return Plan(number, pools, steps, seconds, self.scalings)

    def opening(self, number: int, least_steps: int = 0) -> Plan:
        """The first round whose draws may be kept. It has enough pools to estimate their own error."""
        chains, share = self.settings.chains, self.settings.ess / tune.USUAL_ESS
        usual = np.clip(
            tune.LEAST_ROUND_SECONDS * chains / self.plan(number, 1, 1).seconds, *tune.FIRST_POOLS
        )
        pools = max(usual * share, tune.LEAST_POOLS * (1 + min(share, 1)))
        steps = max(math.ceil(pools / chains), least_steps, tune.LEAST_STEPS)
        draws = 2 ** max(1, math.ceil(math.log2(self.kept_draws / (chains * steps))))
        return self.plan(number, steps, draws)
