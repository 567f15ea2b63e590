"""Draws as a NetCDF file in ArviZ's layout."""

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from twostage_stan.draws import Points, pieces
from twostage_stan.hdf5 import atomic_stream
from twostage_stan.inputs.dataset import Dataset, Panel
from twostage_stan.model import Model
from twostage_stan.model.parameters import Parameter

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # name: (dimensions, values)
Labels = dict[str, Sequence[str]]  # by dimension
_DRAWS = ("chain", "draw")
_OURS = (*_DRAWS, "site", "time", "term", "field", "beta", "gamma", "shared_beta", "shared_term")


def _write_group(
    file: h5netcdf.File,
    name: str,
    variables: Variables,
    labels: Mapping[str, Sequence[str]],
    later: Collection[str] = (),
) -> h5netcdf.Group:
    """The variables that are written `later` give only their shape and type."""
    group = file.create_group(name)
    for dimensions, values in variables.values():
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension in group.dimensions:
                continue
            group.dimensions[dimension] = size
            if dimension in labels:
                group.create_variable(
                    dimension, (dimension,), h5py.string_dtype(), np.array(labels[dimension], object)
                )
            else:
                group.create_variable(dimension, (dimension,), data=np.arange(size))
    for variable, (dimensions, values) in variables.items():
        flags = values.dtype == bool  # NetCDF has no booleans; xarray restores them from this attribute
        written = group.create_variable(variable, dimensions, np.int8 if flags else values.dtype)
        if variable not in later:
            written[...] = values
        if flags:
            written.attrs["dtype"] = "bool"
    group.attrs["inference_library"] = "twostage_stan"
    return group


def variable_name(text: str) -> str:
    return text.replace("/", "_").strip() or "y"


def _unlike(name: str, taken: Collection[str]) -> str:
    name = variable_name(name)
    while name in taken:
        name += "_"
    return name


def effect_variables(model: Model) -> dict[str, str]:
    """The variable of each term's effects: its label, unless that means something else here."""
    taken, names = {*_OURS, *model.scalars, *(name for one in model.effects for name in one.groupings)}, {}
    for effect in model.effects:
        names[effect.label] = _unlike(effect.label, taken)
        taken.add(names[effect.label])
    return names


def _site_variables(model: Model, panel: Panel, points: np.ndarray, labels: Labels) -> Variables:
    variables: Variables = {}
    for name, block in model.layout.blocks.items():
        part, values = block.parts[0], block.of(points)
        dimensions: tuple[str, ...] = (*_DRAWS, "site")
        if block.labels is not None:
            dimension = "term" if block.labels in (panel.terms, model.field_terms) else f"{name}_index"
            labels[dimension], dimensions = block.labels, (*dimensions, dimension)
        if isinstance(part, Parameter):
            values = part.constrain(values.copy())
            values[:, :, ~panel.observed.any(axis=1)] = np.nan
        elif part.label != part.name:
            variables[part.label] = (dimensions, part.constrain(values))
        variables[name] = (dimensions, values)
    return variables


def _shared_variables(
    model: Model, panel: Panel, shared: Mapping[str, np.ndarray], labels: Labels
) -> Variables:
    variables: Variables = {name: (_DRAWS, shared[name]) for name in model.scalars if name in shared}
    if model.shared_terms:
        labels["shared_term"] = model.shared_terms
        coefficients = np.stack([shared[f"beta[{term}]"] for term in model.shared_terms], axis=-1)
        variables["shared_beta"] = ((*_DRAWS, "shared_term"), coefficients)
    for effect, name in zip(model.effects, effect_variables(model).values(), strict=True):
        dimensions = [
            one if one in ("site", "time") else _unlike(one, {*_OURS, *model.scalars})
            for one in effect.groupings
        ]
        labels |= {
            dimension: panel.groupings[one].levels
            for dimension, one in zip(dimensions, effect.groupings, strict=True)
        }
        variables[name] = ((*_DRAWS, *dimensions), shared[effect.label])
    return variables


def _hyper_variables(model: Model, hyper: Mapping[str, np.ndarray], labels: Labels) -> Variables:
    variables: Variables = {}
    owners = {
        "field": [field.name for field in model.fields],
        "term": [effect.label for effect in model.effects],
    }
    for role, (kind, names) in product(dict.fromkeys(key.partition("[")[0] for key in hyper), owners.items()):
        if having := [name for name in names if f"{role}[{name}]" in hyper]:
            dimension = "field" if having == owners["field"] else f"{role}_{kind}"
            labels[dimension] = having
            values = np.stack([hyper[f"{role}[{name}]"] for name in having], -1)
            variables[f"{kind}_{role}"] = ((*_DRAWS, dimension), values)
    return variables


def write_posterior(
    path: Path,
    model: Model,
    dataset: Dataset,
    points: Points,
    hyper: Mapping[str, np.ndarray],
    sample_stats: Mapping[str, np.ndarray],
    shared: Mapping[str, np.ndarray],
) -> None:
    panel = dataset.panel
    labels: Labels = {"site": panel.sites, "time": panel.times}
    one_map = np.zeros((1, 1, *points.shape[2:]), points.dtype)
    of_sites = {
        name: (dimensions, np.broadcast_to(values, (*points.shape[:2], *values.shape[2:])))
        for name, (dimensions, values) in _site_variables(model, panel, one_map, labels).items()
    }
    posterior = of_sites | _shared_variables(model, panel, shared, labels)
    posterior |= _hyper_variables(model, hyper, labels)
    response = variable_name(panel.response)
    with atomic_stream(path) as stream, h5netcdf.File(stream, "w") as file:
        file.attrs["data"] = "simulated" if dataset.simulated else "supplied"
        group = _write_group(file, "posterior", posterior, labels, of_sites)
        for chain, draws, maps in pieces(points):
            stream.check()
            for name, (_, values) in _site_variables(model, panel, maps[None], labels).items():
                group[name][chain, draws] = values[0]
        _write_group(file, "observed_data", {response: (("site", "time"), panel.y)}, labels)
        if sample_stats:
            _write_group(
                file, "sample_stats", {name: (_DRAWS, values) for name, values in sample_stats.items()}, {}
            )


def _stride(posterior: h5py.Group, count: int | None) -> int:
    return max(1, len(posterior["chain"]) * len(posterior["draw"]) // count) if count else 1


def read_points(path: Path, model: Model, count: int | None = None) -> np.ndarray:
    """(chain, draw, site, parameter), unconstrained. The extras of a site without data are NaN.

    With `count`, only about that many evenly spaced draws are read, and no fewer if there are as many.
    """
    with h5py.File(path, "r") as file:
        posterior = file["posterior"]
        kept = slice(None, None, _stride(posterior, count))
        shape = len(posterior["chain"]), len(posterior["draw"][kept]), len(file["observed_data/site"])
        points = model.layout.join({name: posterior[name][:, kept] for name in model.layout.blocks}, shape)
    with np.errstate(divide="ignore"):
        for column, extra in enumerate(model.extras, start=model.layout.extras.start):
            values = extra.unconstrain(points[..., column])  # infinite where it was rounded to a bound
            points[..., column] = np.nan_to_num(values, nan=np.nan, posinf=80, neginf=-80)
    return points


def read_shared(path: Path, model: Model, count: int | None = None) -> dict[str, np.ndarray]:
    """(chain, draw, ...) by label, on their own scales. `count` picks the draws that `read_points` does."""
    with h5py.File(path, "r") as file:
        posterior = file["posterior"]
        kept = slice(None, None, _stride(posterior, count))
        shared = {
            f"beta[{term}]": posterior["shared_beta"][:, kept, k] for k, term in enumerate(model.shared_terms)
        }
        names = {one.name: one.name for one in model.shared if one.name not in shared} | effect_variables(
            model
        )
        return shared | {label: posterior[name][:, kept] for label, name in names.items()}


def read_hyperparameters(path: Path) -> dict[str, np.ndarray]:
    """(chain, draw) arrays under names such as "variance[gamma]"."""
    hyper: dict[str, np.ndarray] = {}
    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        posterior = file["posterior"]
        for name, variable in posterior.variables.items():
            kind, _, role = name.partition("_")
            if kind in ("field", "term") and role and variable.dimensions[-1] in ("field", f"{role}_{kind}"):
                values, owners = variable[...], posterior[variable.dimensions[-1]][...]
                hyper |= {f"{role}[{owner}]": values[..., k] for k, owner in enumerate(owners)}
    return hyper
