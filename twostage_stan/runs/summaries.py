"""The tables that summarise a fit."""

import numpy as np
import pandas as pd

from twostage_stan.diagnostics.chunks import VALUES_IN_A_TASK, site_chunks
from twostage_stan.diagnostics.estimates import Estimates, stacked
from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.inputs.dataset import Panel
from twostage_stan.inputs.description import uninformative_sites
from twostage_stan.model import Model
from twostage_stan.runs.tables import by_site

_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}


def _columns(estimates: Estimates, quantiles: np.ndarray) -> dict[str, np.ndarray]:
    known = np.where(np.isnan(estimates.mean), np.nan, quantiles)
    errors = {"mcse": estimates.mcse, "ess": estimates.ess.round(1), "r_hat": estimates.r_hat.round(4)}
    return {"mean": estimates.mean, "sd": estimates.sd, **dict(zip(_QUANTILES, known, strict=True)), **errors}


def _quantiles(draws: np.ndarray) -> np.ndarray:
    pooled = np.moveaxis(draws, (0, 1), (-2, -1)).reshape(*draws.shape[2:], draws.shape[0] * draws.shape[1])
    ordered = np.sort(np.ascontiguousarray(pooled))
    part, below = np.modf(np.array(list(_QUANTILES.values())) * (ordered.shape[-1] - 1))
    low, high = (ordered[..., below.astype(int) + step].astype(np.float64) for step in (0, 1))
    return np.moveaxis(low + part * (high - low), -1, 0)


def summary_table(model: Model, panel: Panel, outcome: Outcome) -> pd.DataFrame:
    chunks = site_chunks(outcome.points, VALUES_IN_A_TASK)
    parts = [_quantiles(np.asarray(outcome.points[:, :, sites])) for sites in chunks]
    return by_site(
        panel.sites, model.labels, _columns(outcome.sites, model.constrain(np.concatenate(parts, axis=1)))
    )


def hyperparameter_table(outcome: Outcome) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "parameter": list(outcome.hyper),
            **_columns(outcome.overall, _quantiles(stacked(outcome.hyper, outcome.points))),
        }
    )


def shared_table(model: Model, outcome: Outcome) -> pd.DataFrame:
    names = [one.name for one in model.shared]
    estimates = Estimates._make(np.array([outcome.shared_estimates[name] for name in names]).reshape(-1, 4).T)
    draws = stacked({name: outcome.shared[name] for name in names}, outcome.points)
    return pd.DataFrame({"parameter": names, **_columns(estimates, _quantiles(draws))})


def diagnostics_table(panel: Panel, outcome: Outcome) -> pd.DataFrame:
    failed: list[list[str]] = [[] for _ in panel.sites]
    for finding in outcome.findings:
        for site in finding.sites:
            failed[site].append(finding.kind)
    return pd.DataFrame(
        {
            "site": panel.sites,
            "failed": [" ".join(kinds) for kinds in failed],
            "observations": panel.observed.sum(axis=1),
            "mainly_neighbours": uninformative_sites(panel),
            "ess": np.fmin.reduce(outcome.sites.ess, axis=1, initial=np.nan).round(1),
            "r_hat": np.fmax.reduce(outcome.sites.r_hat, axis=1, initial=np.nan).round(4),
            **{name: np.round(values, 3) for name, values in outcome.site_checks.items()},
        }
    )
