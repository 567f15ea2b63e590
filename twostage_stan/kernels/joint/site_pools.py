"""Pools for some sites, given everything else. They cross the funnels in which flights stall.

Given the shared terms, sites are independent but for their fields' priors. So this is the pool step of
kernels/pools, with each site's conditional prior read from the sparse precision.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twostage_stan.jit import compiled, inner
from twostage_stan.kernels.joint.approximation import State
from twostage_stan.kernels.joint.factoring import Joint
from twostage_stan.kernels.pools.candidates import draw_candidates
from twostage_stan.kernels.pools.proposal import Proposal
from twostage_stan.kernels.scalar_priors import candidates_log_prior, priors_of_averages

_NEGLIGIBLE = -40.0  # a log odds that a uniform number in double precision cannot tell from none


class SitePools(NamedTuple):
    """Candidates for some variables of some sites, among which are the values that they now have."""

    sites: np.ndarray  # ascending
    columns: np.ndarray  # of a site's variables
    sizes: np.ndarray
    points: np.ndarray  # (candidate, column), site after site
    log_density: np.ndarray  # of the proposal

    def _log_likelihoods(self, joint: Joint, v: np.ndarray) -> np.ndarray:
        model, without = joint.model, v.copy()
        without[joint.vector.sites[self.sites]] = 0
        offset, scalars = joint.design.predict(without)
        whole = np.repeat(v[joint.vector.sites[self.sites]], self.sizes, axis=0)
        whole[:, self.columns], rest = self.points, np.repeat(scalars[self.sites], self.sizes, axis=0)
        for k, label in enumerate(model.scalars):
            if label in model.labels:
                rest[:, k] += whole[:, model.labels.index(label)]
        counts = np.zeros(len(scalars), np.int64)
        counts[self.sites] = self.sizes
        return joint.likelihood(np.hstack([whole[:, model.layout.columns("beta")], rest]), counts, offset)

    def swept(self, joint: Joint, state: State, sweeps: int, rng: np.random.Generator) -> State:
        variables = np.ascontiguousarray(joint.vector.sites[self.sites][:, self.columns])
        log_weights = self._log_likelihoods(joint, state.v) - self.log_density
        log_weights += candidates_log_prior(joint.own_forms[variables], self.points, self.sizes)
        v = _sweep(
            joint.precision_rows(state.priors, joint.vector.sites.size),
            joint.levels,
            state.v,
            variables,
            np.ascontiguousarray(self.points.T),
            np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf),
            np.append(0, np.cumsum(self.sizes)),
            sweeps,
            rng,
        )
        return state._replace(v=v, log_density=joint.log_density(v, state.priors))


@dataclass(frozen=True)
class SitePoolKernel:
    sites: np.ndarray  # ascending
    proposal: Proposal  # of those sites' variables
    sizes: np.ndarray  # of their pools
    sweeps: int = 4

    def __call__(self, joint: Joint, state: State, rng: np.random.Generator) -> tuple[State, float]:
        now, firsts = state.v[joint.vector.sites[self.sites]], np.cumsum(self.sizes) - self.sizes
        drawn, log_density = (
            np.empty((self.sizes.sum(), now.shape[1]), np.float32),
            np.empty(self.sizes.sum()),
        )
        draw_candidates(self.proposal, now, firsts, self.sizes, rng, drawn, log_density)
        points = drawn.astype(float)
        points[firsts] = now
        pools = SitePools(self.sites, np.arange(now.shape[1]), self.sizes, points, log_density)
        return pools.swept(joint, state, self.sweeps, rng), 1.0


@inner
def _visit(
    precision: tuple[np.ndarray, np.ndarray, np.ndarray],
    v: np.ndarray,
    variables: np.ndarray,
    points: np.ndarray,
    first: int,
    scores: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """A Gibbs draw from one site's pool. A site's variables have priors that are independent."""
    starts, columns, values = precision
    for j in range(len(variables)):
        variable, mine = variables[j], points[j, first:]
        own = pull = 0.0
        for entry in range(starts[variable], starts[variable + 1]):
            if columns[entry] == variable:
                own += values[entry]
            else:
                pull += values[entry] * v[columns[entry]]
        for k in range(len(scores)):
            scores[k] -= mine[k] * (pull + own * mine[k] / 2)
    best, total = -np.inf, 0.0
    for score in scores:
        best = score if score > best else best
    for k in range(len(scores)):
        total += math.exp(scores[k] - best) if scores[k] - best > _NEGLIGIBLE else 0.0
        scores[k] = total
    level = rng.random() * total
    for k in range(len(scores)):
        if scores[k] > level:
            for j in range(len(variables)):
                v[variables[j]] = points[j, first + k]
            return


@compiled
def _sweep(
    precision: tuple[np.ndarray, np.ndarray, np.ndarray],
    levels: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    v: np.ndarray,
    variables: np.ndarray,
    points: np.ndarray,
    log_weights: np.ndarray,
    firsts: np.ndarray,
    sweeps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A sweep that goes either way at random is reversible, so one test of the levels' priors corrects it."""
    height, n_sites = priors_of_averages(*levels, v)[0], len(variables)
    for _ in range(sweeps):
        moved, scores, backwards = v.copy(), log_weights.copy(), rng.random() < 0.5
        for k in range(n_sites):
            site = n_sites - 1 - k if backwards else k
            first = firsts[site]
            _visit(precision, moved, variables[site], points, first, scores[first : firsts[site + 1]], rng)
        found = priors_of_averages(*levels, moved)[0]
        if math.log(rng.random()) < found - height:
            v, height = moved, found
    return v
