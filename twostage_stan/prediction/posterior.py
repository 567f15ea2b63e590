"""A run's draws on a dataset that may have more sites and periods than were fitted."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from twostage_stan.draws import Points
from twostage_stan.errors import InputError
from twostage_stan.inputs import DataOptions, Dataset, extend_dataset
from twostage_stan.inputs.leaks import leaks
from twostage_stan.inputs.options import READING
from twostage_stan.inputs.recall import formula_of
from twostage_stan.model import FAMILIES, Model
from twostage_stan.model.predictor import Predictor
from twostage_stan.model.priors.effects import count_effects, shape_of
from twostage_stan.model.priors.spatial import SPATIAL
from twostage_stan.model.priors.spatial.prior import Enlarged
from twostage_stan.prediction.continuation import Continuation, continuation_of
from twostage_stan.prediction.options import check_draws
from twostage_stan.prediction.series import Quantity, Series, refuse_if_too_many
from twostage_stan.prediction.thinning import lend_extras, merged_chains
from twostage_stan.progress import Progress
from twostage_stan.runs.saved import SavedRun
from twostage_stan.wording import counted, listed, nearest_name


@dataclass(frozen=True)
class Posterior:
    model: Model
    dataset: Dataset
    points: np.ndarray  # (chain * draw, site, parameter), unconstrained, with no extra missing
    draws: np.ndarray  # which of each chain's draws these are
    fitted: np.ndarray  # (site, time): the responses that the fit saw
    new: np.ndarray  # the sites that it did not have
    shared: dict[str, np.ndarray]  # (chain * draw, ...) by label, with effects for all the dataset's levels
    continuations: dict[str, Continuation]  # by label, for the terms that have new levels

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.model, self.dataset.panel, self.points, self.shared)

    def series(self, seen: np.ndarray, wanted: np.ndarray, quantities: Sequence[Quantity]) -> Series:
        return Series(self.model, self.dataset.panel, self.points, seen, wanted, quantities, self.shared)

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values) // len(self.draws), len(self.draws), *values.shape[1:])


def open_run(run: str | os.PathLike[str], progress: Progress) -> SavedRun:
    saved = SavedRun(run)
    if saved.model.family not in FAMILIES:
        raise InputError(
            f"The run in {saved.folder} has a Stan site model of your own, which does not say how to "
            "simulate a response. Prediction needs a built-in --family; the draws are in posterior.nc."
        )
    if not saved.record["diagnostics"]["trustworthy"]:
        progress.note("Warning: this run failed its diagnostics, so its predictions may be wrong too.")
    return saved


def generator(saved: SavedRun, seed: int | None) -> np.random.Generator:
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"--seed must be a whole number of 0 or more, not {seed!r}.")
    return np.random.default_rng(saved.record["settings"]["seed"] if seed is None else seed)


def read_more(saved: SavedRun, data: Any, options: Mapping[str, Any], progress: Progress) -> Dataset:
    """The run's dataset, with the rows of `data` if there is any."""
    for name in options.keys() - set(READING):
        known = [*READING, "draws", "seed", "out", "overwrite", "workers", "progress"]
        raise InputError(f"There is no option {name!r}.{nearest_name(name, known)}")
    reading = DataOptions(**options)
    if data is None:
        if reading != DataOptions():
            raise InputError("Those options say how to read a table of new rows. Give that table too.")
        return saved.dataset
    needs: set[str] = {need for field in saved.model.fields if (need := SPATIAL[field.spatial].needs)}
    needs |= formula_of(saved.dataset).needs
    dataset = extend_dataset(saved.dataset, data, reading, require_response=False, needs=needs)
    for notice in dataset.notices:
        progress.note(notice)
    return dataset


def leak_warnings(dataset: Dataset, horizon: int) -> list[str]:
    """For covariates that would hand a forecast of so many periods some of its own answers."""
    found = (leak for leak in leaks(dataset) if leak.lag < horizon) if horizon > 1 else ()
    return [f"Warning: {leak.advice(dataset.panel.response)}" for leak in found]


def run_posterior(saved: SavedRun, dataset: Dataset, draws: int, rng: np.random.Generator) -> Posterior:
    return posterior_on(
        dataset, saved.model, saved.dataset, saved.points, saved.hyper, draws, rng, saved.shared
    )


def posterior_on(
    dataset: Dataset,
    model: Model,
    source: Dataset,
    points: Points,
    hyper: Mapping[str, np.ndarray],
    draws: int,
    rng: np.random.Generator,
    shared: Mapping[str, np.ndarray] | None = None,
) -> Posterior:
    """About `draws` of the `points` (chain, draw, site, parameter) that were fitted to `source`."""
    check_draws(draws)
    (n_chains, length), panel = points.shape[:2], dataset.panel
    kept = np.linspace(0, length - 1, min(-(-draws // n_chains), length)).round().astype(int)
    index = {site: j for j, site in enumerate(panel.sites)}
    old = np.array([index[site] for site in source.panel.sites])
    new = np.setdiff1d(np.arange(len(index)), old)
    fitted = np.zeros(panel.y.shape, dtype=bool)
    fitted[old, : len(source.panel.times)] = source.panel.observed

    n_effects = count_effects(model.effects, panel)
    refuse_if_too_many(n_chains * len(kept) * (len(index) * points.shape[3] + n_effects))
    whole = np.empty((n_chains * len(kept), len(index), points.shape[3]), points.dtype)
    whole[:, old] = merged_chains(np.asarray(points)[:, kept])
    hyper, common = (
        {name: merged_chains(values[:, kept]) for name, values in part.items()}
        for part in (hyper, shared or {})
    )
    if panel.upper is not None:  # only the new rows may have suppressed counts
        model = replace(model, censored=True)
    posterior = Posterior(model, dataset, whole, kept, fitted, new, common, {})
    if len(new) and model.fields:
        _draw_new_fields(posterior, Enlarged(dataset.space, old, new), hyper, rng)
    for effect in model.effects:
        if (shape := shape_of(effect, panel)) != shape_of(effect, source.panel):
            continuation = continuation_of(effect, source.panel, dataset, hyper)
            common[effect.label] = continuation.draw(common[effect.label], rng).reshape(-1, *shape)
            posterior.continuations[effect.label] = continuation
    lend_extras(model, whole, fitted, rng)
    return posterior


def _draw_new_fields(
    posterior: Posterior, sites: Enlarged, hyper: Mapping[str, np.ndarray], rng: np.random.Generator
) -> None:
    points, ids = posterior.points, posterior.dataset.panel.sites
    if not hyper:
        raise InputError(
            f"This run fitted each site alone, so it says nothing of {listed(ids[j] for j in sites.new)}. "
            "Remove those sites, or add stage two with `fit --resume`."
        )
    for column, field in enumerate(posterior.model.fields):
        prior = SPATIAL[field.spatial]
        prior = SPATIAL[prior.stand_in(len(sites.new)) or field.spatial]
        if len(lost := prior.unreachable(sites)):
            raise InputError(
                f"No chain of neighbours joins {counted(len(lost), 'new site')} to the fitted map: "
                f"{listed(ids[j] for j in lost)}. Link them with --neighbors, --nearest or --islands link."
            )
        sd = np.sqrt(hyper[f"variance[{field.name}]"].astype(np.float64))[:, None]
        mean = hyper[f"mean[{field.name}]"][:, None] if prior.has_mean else 0.0
        dependence = hyper.get(f"{prior.dependence_name}[{field.name}]", np.full(len(points), np.nan))
        standard = (points[:, sites.old, column] - mean) / sd
        try:
            drawn = prior.draw_new(sites, standard, dependence.astype(np.float64), rng)
        except np.linalg.LinAlgError:
            raise InputError(
                "Some new sites are too close to other sites to tell apart. Remove them, or use those sites."
            ) from None
        points[:, sites.new, column] = mean + sd * drawn
