"""From a user's words to a dataset and a model, with no Stan."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from twostage_stan.errors import InputError
from twostage_stan.fitting.settings import Settings
from twostage_stan.inputs import DataOptions, Dataset, read_dataset
from twostage_stan.inputs.wording import nearest_name
from twostage_stan.model import FAMILIES, Model, build_model, family_named
from twostage_stan.model.spatial import SPATIAL, resolve_name

Spatial = str | Mapping[str, str]


@dataclass(frozen=True)
class Job:
    formula: str
    dataset: Dataset
    model: Model
    spatial: Spatial  # as the user gave them
    priors: Mapping[str, str]
    truth: np.ndarray | None = None

    @property
    def approximations(self) -> list[str]:
        return list(
            dict.fromkeys(filter(None, (SPATIAL[field.spatial].notice for field in self.model.fields)))
        )


def split_options(options: Mapping[str, Any]) -> tuple[DataOptions, Settings]:
    names = [{field.name for field in fields(kind)} for kind in (DataOptions, Settings)]
    for name in options.keys() - names[0] - names[1]:
        others = ("family", "spatial", "priors", "lag", "out", "overwrite", "resume", "workers", "scheduler")
        raise InputError(f"There is no option {name!r}.{nearest_name(name, [*names[0], *names[1], *others])}")
    data, settings = ({key: options[key] for key in known & options.keys()} for known in names)
    return DataOptions(**data), Settings(**settings)


def needs_of(spatial: Spatial) -> frozenset[str]:
    names = [spatial] if isinstance(spatial, str) else spatial.values()
    return frozenset(filter(None, (SPATIAL[resolve_name(name, 1)].needs for name in names)))


def prepare(
    data: Any,
    formula: str | None,
    options: DataOptions,
    *,
    seed: int,
    case: str | None,
    small: bool,
    family: str | None,
    spatial: Spatial | None,
    priors: Mapping[str, str] | None,
    lag: bool,
) -> Job:
    truth, priors = None, dict(priors or {})
    if case is not None:
        from twostage_stan.cases import load_case

        if formula is not None or family is not None or options != DataOptions():
            raise InputError(
                "--case brings its own formula, family and map. Drop those options, or drop --case."
            )
        study = load_case(case, seed=seed, small=small, data=None if data is None else Path(data))
        formula, dataset, family, spatial = (
            study.formula,
            study.dataset,
            study.family,
            spatial or study.spatial,
        )
        truth = study.truth if lag else None
    else:
        if data is None:
            raise InputError("Give a panel to fit, or try a case study: --case count, continuous or binary.")
        if formula is None:
            raise InputError('Give the model with --formula, such as "cases ~ rain + temp".')
        if family is None:
            raise InputError(f"Give the response's distribution with --family: {', '.join(FAMILIES)}.")
        if small:
            raise InputError("--small shrinks a case study. Use it with --case.")
        spatial = spatial or "icar"
        dataset = read_dataset(
            data, formula, options, response=family_named(family).response, needs=needs_of(spatial)
        )
    return Job(formula, dataset, build_model(family, dataset, spatial, priors, lag), spatial, priors, truth)


def model_without_data(family: str, spatial: Spatial, priors: Mapping[str, str] | None, lag: bool) -> Model:
    """A model whose programs are those of any panel: sizes and prior values reach Stan as data."""
    from twostage_stan.cases import simulated_lattice

    stand_in = simulated_lattice(family_named(family).name, "icar", 9, 30, 1, seed=0)
    return build_model(family, stand_in.dataset, spatial, priors, lag)
