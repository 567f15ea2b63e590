"""Predictions with their labels, and as files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from twostage_stan.errors import InputError
from twostage_stan.hdf5 import atomic_stream
from twostage_stan.prediction.posterior import Posterior
from twostage_stan.prediction.scores import order_statistics
from twostage_stan.runs.netcdf import effect_variables, variable_name
from twostage_stan.runs.saved import SavedRun
from twostage_stan.runs.tables import write_table

DRAW = ("chain", "draw")
_OURS: tuple[str, ...] = (
    *DRAW,
    "site",
    "time",
    "term",
    "cell",
    "cell_site",
    "cell_time",
    "beta",
    "rho",
    "latent",
)
_OURS += ("shared_beta", "shared_term")
_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95}
_TEXT = ("group", "location", "target", "reference_date", "target_end_date")
_BLOCK = 2000  # columns of draws summarised at once


def response_name(posterior: Posterior) -> str:
    name = variable_name(posterior.dataset.panel.response)
    taken = (*_OURS, *posterior.model.scalars, *effect_variables(posterior.model).values())
    return f"{name}_response" if name in taken else name


def labelled(posterior: Posterior, variables: dict, coords: dict) -> xr.Dataset:
    """A dataset of draws. Their `draw` labels are those of the run's posterior."""
    panel, n_chains = posterior.dataset.panel, len(posterior.points) // len(posterior.draws)
    attrs = {"response": response_name(posterior)}
    attrs["data"] = "simulated" if posterior.dataset.simulated else "supplied"
    if panel.levels:
        attrs["levels"] = ", ".join(f"{code}: {level}" for code, level in enumerate(panel.levels))
    return xr.Dataset(variables, {"chain": np.arange(n_chains), "draw": posterior.draws, **coords}, attrs)


def names(labels: Sequence[str], index: np.ndarray | slice = slice(None)) -> np.ndarray:
    return np.array(labels, dtype=object)[index]


def cell_coords(posterior: Posterior, cells: np.ndarray) -> dict:
    panel, (site, period) = posterior.dataset.panel, np.nonzero(cells)
    return {
        "cell": np.arange(len(site)),
        "cell_site": ("cell", names(panel.sites, site)),
        "cell_time": ("cell", names(panel.times, period)),
    }


def parameters(posterior: Posterior, sites: np.ndarray) -> xr.Dataset:
    """`beta`, `rho`, the extras and effects at these sites, and the shared parameters."""
    model, panel, terms = posterior.model, posterior.dataset.panel, posterior.model.field_terms
    labels, values = site_parameters(posterior, sites)
    values, n_terms = posterior.by_chain(values), len(terms)
    variables: dict = {"beta": ((*DRAW, "site", "term"), values[..., :n_terms])} if terms else {}
    coords = {"site": names(panel.sites, sites)} | ({"term": names(terms)} if terms else {})
    renamed = effect_variables(model)
    for column, label in enumerate(labels[n_terms:], start=n_terms):
        variables[renamed.get(label, label)] = ((*DRAW, "site"), values[..., column])
    shared = {one.name: posterior.by_chain(posterior.shared[one.name]) for one in model.shared}
    if model.shared_terms:
        coefficients = np.stack([shared.pop(f"beta[{term}]") for term in model.shared_terms], axis=-1)
        variables["shared_beta"] = ((*DRAW, "shared_term"), coefficients)
        coords["shared_term"] = names(model.shared_terms)
    return labelled(posterior, variables | {name: (DRAW, draws) for name, draws in shared.items()}, coords)


def site_parameters(posterior: Posterior, sites: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The labels and the (draw, site, label) values of what each of these sites has for itself."""
    model = posterior.model
    effects = [effect.label for effect in model.effects if effect.groupings == ("site",)]
    columns = [posterior.shared[label][:, sites, None] for label in effects]
    return [*model.labels, *effects], np.concatenate(
        [model.constrain(posterior.points[:, sites]), *columns], 2
    )


def summarised(
    draws: np.ndarray,
    prefix: str = "",
    thresholds: Sequence[float] = (),
    quantiles: Mapping[str, float] = _QUANTILES,
) -> dict[str, np.ndarray]:
    """Columns for (draw, cell)."""
    ranks, blocks = order_statistics(len(draws), quantiles.values()), []
    for start in range(0, draws.shape[1], _BLOCK):
        block = np.sort(draws[:, start : start + _BLOCK], axis=0).astype(np.float64)
        moments = block.mean(axis=0), block.std(axis=0, ddof=1)
        found = np.array([*moments, *block[ranks], *((block > value).mean(axis=0) for value in thresholds)])
        blocks.append(np.where(np.isnan(block[-1]), np.nan, found))
    labels = ["mean", "sd", *quantiles, *(f"p_above_{value:.15g}" for value in thresholds)]
    columns = np.concatenate(blocks, axis=1) if blocks else np.empty((len(labels), 0))
    return dict(zip((prefix + label for label in labels), columns, strict=True))


def cell_table(posterior: Posterior, cells: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    coords = cell_coords(posterior, cells)
    return pd.DataFrame({"site": coords["cell_site"][1], "time": coords["cell_time"][1], **columns})


def claim(saved: SavedRun, out: str | os.PathLike[str], files: Sequence[str], overwrite: bool) -> Path:
    """The folder `out`, once it is known that these files may be written there. Nothing is made yet."""
    folder = Path(out).expanduser()
    if folder.resolve().is_relative_to(saved.folder.resolve()):
        raise InputError(f"--out is inside the run's folder, {saved.folder}. Choose a place outside it.")
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"--out names a file, {existing}. Give a folder.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {existing}. Choose another --out.")
    for name in files:
        if (folder / name).exists() and not overwrite:
            raise InputError(f"{folder / name} exists. Choose another --out, or replace it with --overwrite.")
    return folder


def write(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_table(table, path, _TEXT)


def write_draws(path: Path, draws: xr.Dataset, **groups: xr.Dataset) -> None:
    """As the group "predictions", where ArviZ looks for them."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_stream(path) as stream:
        xr.DataTree.from_dict({"predictions": draws, **groups}).to_netcdf(stream, engine="h5netcdf")
