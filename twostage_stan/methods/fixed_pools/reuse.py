"""Fitting a changed problem from the pools and the posterior of an earlier run."""

from dataclasses import dataclass, replace

import numpy as np

from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.diagnostics.verdict import site_ess
from twostage_stan.draws import Points
from twostage_stan.inputs.dataset import Panel
from twostage_stan.kernels.pools.archive import Archive, ranges
from twostage_stan.kernels.pools.candidates import MAX_SIZE, draw_candidates
from twostage_stan.kernels.pools.proposal import learn, roles_in
from twostage_stan.methods.adaptive.control import run_adaptive
from twostage_stan.methods.fixed_pools.resampling import FixedPool, Lengths, resample
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.settings import Settings
from twostage_stan.model.families import FAMILIES
from twostage_stan.runs.checkpoints import named
from twostage_stan.stan.codegen.data import tells_the_lag
from twostage_stan.stan.likelihood import Likelihood
from twostage_stan.streams import Stream

_ATTEMPTS = 3
_MOST_REDRAWN = 0.35  # of the sites; beyond this, rounds of fresh pools are the cheaper way
_THIN, _TRIES = 12, 4
_MARGIN = 1.3  # sites that only just pass are redrawn too, or chance would fail one of them next time


@dataclass(frozen=True)
class Earlier:
    panel: Panel
    points: np.ndarray  # (chain, draw, site, parameter); NaN for the extras of sites without data
    archive: Archive | None


def _moments(points: Points) -> tuple[np.ndarray, np.ndarray]:
    draws = np.asarray(points[:, :: max(1, points.shape[1] // 256)], np.float64)
    draws = np.moveaxis(draws.reshape(-1, *points.shape[2:]), 0, -1)
    mean = draws.mean(axis=2)
    centred = draws - mean[..., None]
    covariance = centred @ centred.mT / draws.shape[2]
    return mean, covariance * (1 + 0.01 * np.eye(mean.shape[1])) + 1e-12 * np.eye(mean.shape[1])


def _guess(problem: Problem, sites: tuple[str, ...], points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The moments of `points` at the sites that have them, and the family's own guess elsewhere."""
    panel = problem.dataset.panel
    centre, sd = FAMILIES[problem.model.family].start(problem.model, panel)
    guess = centre, sd[:, None] ** 2 * np.eye(sd.shape[1])
    place = {site: index for index, site in enumerate(panel.sites)}
    moments = _moments(points)
    known = np.isfinite(moments[0]).all(axis=1)
    for whole, part in zip(guess, moments, strict=True):
        whole[np.array([place[site] for site in sites])[known]] = part[known]
    return guess


def _by_chain(archive: Archive, n_chains: int, wanted: np.ndarray) -> list[FixedPool]:
    """Each chain's share of the pools, merged site by site, for the sites `wanted`."""
    firsts = (np.cumsum(archive.sizes) - archive.sizes.ravel()).reshape(archive.sizes.shape)
    pools = []
    for chain in range(n_chains):
        sizes = archive.sizes[chain::n_chains] * wanted
        rows = ranges(firsts[chain::n_chains].T.ravel(), sizes.T.ravel())
        pools.append(FixedPool(sizes.sum(axis=0), archive.candidates[rows], archive.log_weights[rows]))
    return pools


def _with_new_periods(problem: Problem, old: Panel, pools: list[FixedPool]) -> list[FixedPool]:
    """Add to each weight the likelihood of the new responses, given the old.

    The lag term reaches back one observation, so only the series' ends are evaluated.
    """
    new = problem.dataset.panel
    was_observed = np.zeros_like(new.observed)
    was_observed[:, : len(old.times)] = old.observed
    added = new.observed & ~was_observed
    if not added.any():
        return pools
    periods = np.arange(len(new.times))
    telling = was_observed & tells_the_lag(problem.model, new)
    unchanged = telling & (periods < added.argmax(axis=1)[:, None])
    window = (periods >= np.where(unchanged, periods, 0).max(axis=1, keepdims=True)) & added.any(
        axis=1, keepdims=True
    )
    after, before = (
        Likelihood(problem.model, replace(new, y=np.where(rows, new.y, np.nan)), problem.threads)
        for rows in (window, window & was_observed)
    )

    def reweighted(chain: int, pool: FixedPool) -> FixedPool:
        def compute() -> dict[str, np.ndarray]:
            with np.errstate(invalid="ignore"):
                gain = after(pool.points, pool.sizes) - before(pool.points, pool.sizes)
            return {"gain": np.where(np.isfinite(gain), gain, -np.inf)}

        gain = problem.checkpoints.remember(named("new-periods", pool), compute)["gain"]
        advance(1)
        return pool._replace(log_weights=pool.log_weights + gain)

    with problem.progress.task("Weighing the saved pools by the new data", len(pools)) as advance:
        return [reweighted(chain, pool) for chain, pool in enumerate(pools)]


def _redrawn(
    problem: Problem, pools: list[FixedPool], outcome: Outcome, sites: np.ndarray, attempt: int
) -> list[FixedPool]:
    """The pools with those of `sites` (a mask) drawn afresh, from where the outcome's draws are."""
    chains = np.asarray(outcome.points[:, :, sites])
    draws = np.concatenate(chains)
    ess = np.minimum(outcome.site_checks["pool_ess"][sites], 2 * site_ess(outcome.sites)[sites])
    proposal, _ = learn(draws, ess, 2 * _moments(draws[None])[1], roles_in(problem.model))
    sizes = np.minimum(2 ** np.ceil(np.log2(1.5 * pools[0].sizes[sites] + 512)), MAX_SIZE).astype(np.int64)
    counts = np.zeros(problem.n_sites, np.int64)
    counts[sites] = sizes

    def redraw(chain: int, pool: FixedPool) -> FixedPool:
        def compute() -> dict[str, np.ndarray]:
            points, log_density = np.empty((sizes.sum(), draws.shape[2]), np.float32), np.empty(sizes.sum())
            anchors, rng = (
                chains[chain, -1].astype(np.float64),
                problem.rng(Stream.REDRAWN_POOLS, attempt, chain),
            )
            draw_candidates(proposal, anchors, np.cumsum(sizes) - sizes, sizes, rng, points, log_density)
            return {"points": points, "log_weights": problem.log_factor(points, counts) - log_density}

        fresh = problem.checkpoints.remember(named(f"redrawn-{attempt}-{chain}", proposal, sizes), compute)
        firsts = np.where(
            sites, len(pool.points) + np.cumsum(counts) - counts, np.cumsum(pool.sizes) - pool.sizes
        )
        merged = np.where(sites, counts, pool.sizes)
        rows = ranges(firsts, merged)
        advance(1)
        return FixedPool(
            merged, *(np.concatenate([getattr(pool, key), fresh[key]])[rows] for key in FixedPool._fields[1:])
        )

    with problem.progress.task(f"Drawing new pools at {sites.sum()} sites", len(pools)) as advance:
        return [redraw(chain, pool) for chain, pool in enumerate(pools)]


def _usable(problem: Problem, settings: Settings, earlier: Earlier) -> bool:
    panel, archive = problem.dataset.panel, earlier.archive
    if archive is None or panel.sites != earlier.panel.sites or len(archive.sizes) < settings.chains:
        return False
    had_data, same_data = (
        earlier.panel.observed.any(axis=1),
        panel.observed.sum() == earlier.panel.observed.sum(),
    )
    complete = (archive.sizes > 0).all(axis=0) & (had_data == (problem.n_rows > 0))
    # A latent series remembers its whole past, so reweighting would cost as much as new pools.
    return bool(complete[problem.pooled].all() and (same_data or not FAMILIES[problem.model.family].latent))


def run_reusing(problem: Problem, settings: Settings, earlier: Earlier) -> Outcome:
    """Resample the saved pools, redrawing those that the diagnostics reject. Failing that, run the
    adaptive method from the best posterior so far.
    """
    if earlier.archive is None or not _usable(problem, settings, earlier):
        return run_adaptive(problem, settings, _guess(problem, earlier.panel.sites, earlier.points))

    pools = _with_new_periods(
        problem, earlier.panel, _by_chain(earlier.archive, settings.chains, problem.pooled)
    )
    pools = [
        pool._replace(log_weights=pool.log_weights + problem.log_prior(pool.points, pool.sizes))
        for pool in pools
    ]
    draws, thin = max(128, 5 * settings.ess // settings.chains), _THIN
    redrawn = np.zeros(problem.n_sites, bool)
    for attempt in range(_ATTEMPTS):
        outcome = resample(
            problem, pools, Lengths(draws * thin // 10, draws, thin), settings.ess, attempt, _TRIES
        )
        if not outcome.curable:
            return replace(outcome, details={"reused_pools": True, "sites_redrawn": int(redrawn.sum())})
        failing = np.zeros(problem.n_sites, bool)
        failing[[site for finding in outcome.findings for site in finding.sites]] = True
        if attempt == _ATTEMPTS - 1 or failing.mean() > _MOST_REDRAWN:
            break
        thin *= 2
        failing |= site_ess(outcome.sites) < _MARGIN * settings.ess
        if (failing := failing & problem.pooled).any():
            pools, redrawn = _redrawn(problem, pools, outcome, failing, attempt), redrawn | failing
    return run_adaptive(problem, settings, _guess(problem, problem.dataset.panel.sites, outcome.points))
