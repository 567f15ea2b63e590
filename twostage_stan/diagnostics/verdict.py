"""Whether a sample can be trusted, and if not, where and why."""

import numpy as np

from twostage_stan.diagnostics.chunks import examined
from twostage_stan.diagnostics.estimates import (
    Estimates,
    VarianceOfMean,
    estimate,
    estimate_block,
    estimate_sites,
    stacked,
    with_averages,
)
from twostage_stan.diagnostics.outcome import Arrays, Finding, Outcome
from twostage_stan.draws import Points, site_sums
from twostage_stan.kernels.target import Target

MAX_R_HAT = 1.05
MAX_DIVERGENT_SHARE = 0.001  # of the transitions of a sampler that moves all sites at once
OVERALL_SHARE = 0.25  # of the wanted ESS, asked of hyperparameters and the fields' averages
_DRIFT_SDS = 0.2
_DRIFT_SCORE = 4.5
_DRIFT_FIELD_SCORE = 2.5
_MOST_FOR_DRIFT = 2000  # of a term's effects
_STEPS_IN_AN_SD = 20  # of the spacing of the numbers that hold the draws
_TEXT_SPACING = 1e-9  # of draws that passed through Stan's CSV


def worst_sites(kind: str, message: str, badness: np.ndarray, limit: float) -> list[Finding]:
    """A finding that names the sites whose badness exceeds the limit, if there are any."""
    sites = np.flatnonzero(badness > limit)
    return [Finding(kind, message, tuple(sites[np.argsort(-badness[sites])].tolist()))] if len(sites) else []


def site_ess(sites: Estimates) -> np.ndarray:
    """Of each site's worst parameter. It is infinite for a site that reports none."""
    return np.fmin.reduce(sites.ess, axis=1, initial=np.inf)


def site_r_hat(sites: Estimates) -> np.ndarray:
    return np.fmax.reduce(sites.r_hat, axis=1, initial=0.0)


def _r_hat_limit(wanted: float) -> float:
    """R-hat is noisier in a smaller sample: 1.05 from an ESS of 400 up, 1.1 at 100, and never above 1.2."""
    return 1 + (MAX_R_HAT - 1) * min(max(400 / wanted, 1) ** 0.5, 4)


def judge(
    target: Target,
    points: Points,
    hyper: Arrays,
    variance_of_mean: VarianceOfMean,
    wanted: int,
    sites: Estimates | None = None,
    shared: Arrays | None = None,
) -> Outcome:
    """The checks that every method shares. `sites` replaces the estimates that it would make itself."""
    hyper, shared = with_averages(target, points, hyper), shared or {}
    with np.errstate(all="ignore"):
        sites = sites or estimate_sites(target, points, variance_of_mean)
        overall = estimate(stacked(hyper, points), variance_of_mean)
        estimates = {name: estimate_block(target, draws, variance_of_mean) for name, draws in shared.items()}
        ess, r_hat = site_ess(sites), site_r_hat(sites)
    outcome = Outcome(points, hyper, sites, overall, [], shared, estimates)
    by_name = {name: Estimates._make(one[k] for one in overall) for k, name in enumerate(hyper)}
    outcome.findings = _not_finite(target, outcome, by_name | estimates) or [
        *worst_sites(
            "ess", f"The effective sample size is below {wanted} (lowest {ess.min():.0f})", -ess, -wanted
        ),
        *worst_sites(
            "r_hat", f"The chains disagree (R-hat up to {r_hat.max():.2f})", r_hat, _r_hat_limit(wanted)
        ),
        *_unmixed("shared", "Shared terms", estimates, wanted),
        *_unmixed("overall", "Map-wide quantities", by_name, wanted * OVERALL_SHARE),
        *_too_sharp(target, outcome),
    ]
    return outcome


def _unmixed(kind: str, title: str, named: dict[str, Estimates], wanted: float) -> list[Finding]:
    slow = {
        name: one
        for name, one in named.items()
        if one.ess.min() < wanted or one.r_hat.max() > _r_hat_limit(wanted)
    }
    if not slow:
        return []
    ess, r_hat = min(one.ess.min() for one in slow.values()), max(one.r_hat.max() for one in slow.values())
    return [
        Finding(
            kind,
            f"{title} have not mixed (lowest ESS {ess:.0f}, highest R-hat {r_hat:.2f}): {', '.join(slow)}",
        )
    ]


def _moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))


def _not_finite(target: Target, outcome: Outcome, named: dict[str, Estimates]) -> list[Finding]:
    """No other check can see a NaN, since every comparison with one is false."""
    broken = ~(np.isfinite(outcome.sites.mean) & np.isfinite(outcome.sites.sd))
    if not np.isfinite(site_sums(outcome.points)).all():  # a link may hide an infinity
        broken |= ~np.isfinite(examined(target, _moments, outcome.points)[0])
    broken[target.n_rows == 0, target.model.layout.extras] = False
    sites = tuple(np.flatnonzero(broken.any(axis=1)).tolist())
    names = [name for name, one in named.items() if not np.isfinite([one.mean, one.sd]).all()]
    if not sites and not names:
        return []
    labels = [label for label, bad in zip(target.model.labels, broken.any(axis=0), strict=True) if bad]
    remedy = "Look for extreme values in the data, and give these parameters a firmer prior with --prior."
    return [
        Finding(
            "not_finite", f"Some draws of {', '.join(labels + names)} are not finite numbers", sites, remedy
        )
    ]


def _too_sharp(target: Target, outcome: Outcome) -> list[Finding]:
    def coarseness(draws: Points) -> np.ndarray:
        mean, sd = examined(target, _moments, draws[:, -100:])
        spacing = max(float(np.finfo(draws.dtype).eps), _TEXT_SPACING) * np.abs(mean)
        with np.errstate(all="ignore"):
            ratio = _STEPS_IN_AN_SD * spacing / sd
        return np.nan_to_num(ratio, nan=0)

    message = "A parameter is known to more digits than the draws carry"
    by_site = coarseness(outcome.points).max(axis=1, initial=0)
    findings = worst_sites("precision", message, by_site, 1)
    if names := [name for name, draws in outcome.shared.items() if coarseness(draws).max() > 1]:
        findings.append(Finding("precision", f"{message}: {', '.join(names)}"))
    return [finding._replace(remedy="Centre the response and the covariates.") for finding in findings]


def drift(
    target: Target, outcome: Outcome, variance_of_mean: VarianceOfMean, block: int = 1
) -> list[Finding]:
    """Fields and shared terms that moved from the first half of the run to the second.

    Halves hold whole blocks, of which a chain must have two at least.
    """
    half = outcome.points.shape[1] // (2 * block) * block
    if half == 0:
        raise ValueError("drift needs two blocks of draws or more")

    def halves(draws: Points) -> list[Estimates]:
        draws = draws[:, :, :: -(-draws.shape[2] // _MOST_FOR_DRIFT)]
        parts = draws[:, :half], draws[:, -half:]
        return [estimate_block(target, part, variance_of_mean, converged=False) for part in parts]

    def moved(early: Estimates, late: Estimates) -> bool:
        shift = np.abs(late.mean - early.mean) + 1e-300
        score, size = shift / (np.hypot(early.mcse, late.mcse) + 1e-300), shift / (late.sd + 1e-300)
        # Few or tightly linked values move as one, and their root mean square is as noisy as one score.
        limit = max(_DRIFT_FIELD_SCORE, _DRIFT_SCORE / len(score) ** 0.15)
        return bool(np.mean(score**2) > limit**2 and np.mean(size**2) > _DRIFT_SDS**2)

    with np.errstate(all="ignore"):
        sites = halves(outcome.points) if target.model.fields else []
        drifting = [
            field.name
            for column, field in enumerate(target.model.fields)
            if moved(*(Estimates._make(values[:, column] for values in part) for part in sites))
            or moved(*halves(outcome.hyper[f"average[{field.name}]"][..., None]))
        ]
        flat = {name: draws.reshape(*draws.shape[:2], -1) for name, draws in outcome.shared.items()}
        drifting += [name for name, draws in flat.items() if moved(*halves(draws))]
    return [Finding("drift", f"These were still drifting: {', '.join(drifting)}")] if drifting else []


def check_divergences(outcome: Outcome, diverging: np.ndarray, kind: str) -> None:
    """Add a finding, or a note if they are few."""
    text = f"{diverging.sum():,} of {diverging.size:,} {kind} diverged"
    if diverging.mean() > MAX_DIVERGENT_SHARE:
        outcome.findings.append(Finding("divergences", text))
    elif diverging.any():
        outcome.notes.append(f"{text}.")
