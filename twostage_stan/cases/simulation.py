"""From a map, covariates and the true hyperparameters to a simulated case."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from twostage_stan.cases.case import Case
from twostage_stan.cases.fields import draw_fields
from twostage_stan.cases.response import TO_RHO, simulate_response
from twostage_stan.inputs.dataset import Dataset, Panel, Space
from twostage_stan.model.families import FAMILIES


@dataclass(frozen=True)
class TrueField:
    level: float  # its average over the map
    variance: float
    dependence: float | None = None  # decay or lambda


@dataclass(frozen=True)
class Design:
    """Everything but the parameters. Arrays are (site, time)."""

    sites: tuple[str, ...]
    times: tuple[str, ...]
    space: Space
    response: str
    covariates: Mapping[str, np.ndarray]
    population: np.ndarray | None = None
    trials: np.ndarray | None = None


def weeks(first: date, count: int) -> tuple[str, ...]:
    return tuple((first + timedelta(weeks=k)).isoformat() for k in range(count))


def simulate_case(
    family: str,
    spatial: str,
    design: Design,
    true_fields: Sequence[TrueField],
    extras: np.ndarray,
    rng: np.random.Generator,
) -> Case:
    """Draw the fields from the spatial prior, then the response from the family."""
    fields = _fields(spatial, design, true_fields, rng)
    raw, shape = design.covariates, (len(design.sites), len(design.times))
    scaling = {name: (float(values.mean()), float(values.std(ddof=1))) for name, values in raw.items()}
    x = np.stack(
        [np.ones(shape), *((raw[name] - mean) / sd for name, (mean, sd) in scaling.items())], axis=-1
    )
    offset = np.zeros(shape) if design.population is None else np.log(design.population)
    y = simulate_response(
        family, fields, extras, x, offset, rng, 1 if design.trials is None else design.trials
    )

    n_levels = extras.shape[1] + 2 if FAMILIES[family].response == "ordinal" else 0
    panel = Panel(
        sites=design.sites,
        times=design.times,
        response=design.response,
        terms=("Intercept", *raw),
        y=y,
        x=x,
        offset=offset,
        scaling=scaling,
        trials=design.trials,
        levels=tuple(map(str, range(n_levels))),
    )
    beta, gamma = np.split(fields, [len(panel.terms)], axis=1)
    others = {"population": design.population, "trials": design.trials}
    return Case(
        dataset=Dataset(panel, design.space, simulated=True),
        family=family,
        spatial=spatial,
        formula=f"{design.response} ~ {' + '.join(raw) or '1'}",
        truth=np.hstack([beta, TO_RHO[FAMILIES[family].link](gamma), extras]),
        columns={**raw, **{name: values for name, values in others.items() if values is not None}},
    )


def _fields(
    spatial: str, design: Design, truths: Sequence[TrueField], rng: np.random.Generator
) -> np.ndarray:
    fields = np.empty((len(design.sites), len(truths)))
    for dependence in dict.fromkeys(truth.dependence for truth in truths):
        columns = [k for k, truth in enumerate(truths) if truth.dependence == dependence]
        fields[:, columns] = draw_fields(spatial, design.space, len(fields), dependence, len(columns), rng)
    # The priors say next to nothing about a field's average, so it can be set to something realistic.
    fields -= fields.mean(axis=0)
    return fields * np.sqrt([truth.variance for truth in truths]) + [truth.level for truth in truths]
