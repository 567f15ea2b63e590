"""The published method: NUTS for each site alone, then stage two on those draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from twostage_stan.fitting.checkpoints import Arrays
from twostage_stan.fitting.estimates import estimate_sites
from twostage_stan.fitting.fixed import FixedPool, Lengths, resample
from twostage_stan.fitting.mixing import variance_of_mean
from twostage_stan.fitting.problem import Problem
from twostage_stan.fitting.settings import Settings
from twostage_stan.fitting.verdict import MAX_R_HAT, Finding, Outcome, judge, worst_sites
from twostage_stan.model.families import FAMILIES
from twostage_stan.stage_one.nuts import SiteFit, fit_sites

MAX_DIVERGENT_SHARE = 0.005
# The lengths of stages one and two in the paper's study of each kind of response.
_PUBLISHED = {
    "count": (Lengths(20_000, 4_000, 20), Lengths(50_000, 3_000, 50)),
    "positive": (Lengths(50_000, 3_000, 50), Lengths(50_000, 3_000, 50)),
    "binary": (Lengths(50_000, 5_000, 10), Lengths(10_000, 18_000, 5)),
}


def _lengths(problem: Problem, settings: Settings) -> tuple[Lengths, Lengths]:
    if settings.paper_lengths:
        return _PUBLISHED.get(FAMILIES[problem.model.family].response, _PUBLISHED["count"])
    draws = settings.draws or 1000
    return Lengths(settings.warmup or 400, draws, 1), Lengths(10_000, draws, 40)


def collect_site_fits(
    problem: Problem, name: str, fit: Callable[[Sequence[int]], Iterator[SiteFit]]
) -> Arrays:
    """`draws` (pool, draw, site, parameter) and each site's counts. `fit` runs the sites not yet saved."""
    sites = [problem.checkpoints.recall(f"{name}-{site}") or {} for site in range(problem.n_sites)]
    for result in fit([site for site, saved in enumerate(sites) if not saved]):
        arrays = {
            key: np.asarray(getattr(result, key)) for key in ("divergences", "treedepth_hits", "retries")
        }
        arrays["draws"] = result.draws.astype(np.float32)
        sites[result.site] = problem.checkpoints.keep(f"{name}-{result.site}", arrays)
    return {key: np.stack([site[key] for site in sites], axis=2 if key == "draws" else 0) for key in sites[0]}


def nuts_checks(problem: Problem, fits: Arrays) -> tuple[Arrays, list[Finding]]:
    draws = fits["draws"]
    r_hat = np.nanmax(estimate_sites(problem, draws, variance_of_mean).r_hat, axis=1)
    share = fits["divergences"] / (draws.shape[0] * draws.shape[1])
    findings = [
        *worst_sites(
            "divergences",
            f"Site fits diverged, in up to {share.max():.1%} of draws",
            share,
            MAX_DIVERGENT_SHARE,
        ),
        *worst_sites(
            "stage_one", f"Site fits did not converge (R-hat up to {r_hat.max():.2f})", r_hat, MAX_R_HAT
        ),
    ]
    return {key: fits[key] for key in ("divergences", "treedepth_hits", "retries")} | {
        "stage_one_r_hat": r_hat
    }, findings


def weighted(problem: Problem, draws: np.ndarray, log_fitted_prior: np.ndarray) -> list[FixedPool]:
    """NUTS draws as pools. The likelihood cancels, which leaves minus the fields' prior in the site fits."""
    sizes, pools = problem.pooled * draws.shape[1], []
    for mine, log_prior in zip(draws, log_fitted_prior, strict=True):
        points = np.ascontiguousarray(mine.transpose(1, 0, 2)[problem.pooled].reshape(-1, draws.shape[3]))
        pools.append(
            FixedPool(
                sizes, points, problem.island_log_prior(points, sizes) - log_prior.T[problem.pooled].ravel()
            )
        )
    return pools


def run_paper(problem: Problem, settings: Settings) -> Outcome:
    first, second = _lengths(problem, settings)
    fits = collect_site_fits(
        problem,
        "site",
        lambda sites: fit_sites(
            problem.model,
            problem.dataset.panel,
            problem.executor,
            seed=problem.seed,
            pools=settings.chains,
            progress=problem.progress,
            sites=sites,
            **first._asdict(),
        ),
    )
    draws, (checks, findings) = fits["draws"], nuts_checks(problem, fits)
    if settings.stage_one_only:
        outcome = judge(problem, draws, {}, variance_of_mean, settings.ess)
        outcome.notes.append(
            "Each site was fitted alone: there is no spatial smoothing. --resume adds stage two."
        )
        outcome.remedy = "Lengthen the site fits with --draws and --warmup."
    else:
        log_prior = sum(
            field.stage_one.log_density(draws[..., f].astype(np.float64))
            for f, field in enumerate(problem.model.fields)
        )
        outcome = resample(problem, weighted(problem, draws, np.asarray(log_prior)), second, settings.ess)
        outcome.remedy = (
            "Use --method adaptive, which draws candidates where the spatial posterior is. "
            "More --draws helps only where the shortfall is small."
        )
    return replace(
        outcome,
        findings=outcome.findings + findings,
        site_checks=outcome.site_checks | checks,
        details={
            "stage_one": first._asdict(),
            "stage_two": None if settings.stage_one_only else second._asdict(),
        },
        stage_one=draws,
    )
