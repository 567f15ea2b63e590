"""The spatial priors of all fields, packed into flat arrays for numba."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twostage_stan.model.spatial.structure import Structure
from twostage_stan.model.spec import Field

LEVELS = FLAT, NORMAL, LOGISTIC = range(3)
VARIANCES = INVERSE_GAMMA, HALF_NORMAL, EXPONENTIAL = range(3)
HYPERPARAMETERS = MEAN, VARIANCE, DEPENDENCE = range(3)
_CODES = {
    "flat": FLAT,
    "normal": NORMAL,
    "logistic": LOGISTIC,
    "inverse_gamma": INVERSE_GAMMA,
    "half_normal": HALF_NORMAL,
    "exponential": EXPONENTIAL,
}

_SETTINGS = np.dtype(
    [
        *((name, np.int64) for name in ("first_contrast", "end_contrast", "table_start", "n_nodes")),
        *((name, np.int64) for name in ("has_mean", "level_kind", "variance_kind")),
        *((name, np.float64) for name in ("rank", "first_node", "spacing", "lower", "upper")),
        *((name, np.float64) for name in ("mean_centre", "mean_sd", "level_centre", "level_scale")),
        *((name, np.float64) for name in ("variance_a", "variance_b")),
    ]
)


class Prior(NamedTuple):
    """The fields' `Structure`s end to end: entries and contrasts are numbered across all fields."""

    settings: np.ndarray  # (field,) records of _SETTINGS
    starts: np.ndarray  # (field, site + 1)
    rows: np.ndarray  # (entry,)
    tables: np.ndarray  # each distinct structure's values, flattened
    node_weights: np.ndarray  # (field, node): log determinant plus the dependence's log prior
    component: np.ndarray  # (field, site)
    component_size: np.ndarray  # (field, component)


class State(NamedTuple):
    """Where one chain is."""

    points: np.ndarray  # (site, parameter), unconstrained
    hyper: np.ndarray  # (field, HYPERPARAMETERS)


def pack(fields: Sequence[Field], structures: Sequence[Structure]) -> Prior:
    distinct = {id(structure): structure.values.ravel() for structure in structures}
    table_starts = dict(zip(distinct, np.cumsum([0, *map(len, distinct.values())]), strict=False))
    contrasts = np.cumsum([0, *(structure.n_contrasts for structure in structures)])
    entries = np.cumsum([0, *(len(structure.rows) for structure in structures)])
    component = np.stack([structure.component for structure in structures]).astype(np.int64)

    settings = np.zeros(len(fields), _SETTINGS)
    node_weights = np.zeros((len(fields), max(len(structure.log_det) for structure in structures)))
    for f, (field, structure) in enumerate(zip(fields, structures, strict=True)):
        record = settings[f]
        record["first_contrast"], record["end_contrast"] = contrasts[f : f + 2]
        record["table_start"], record["n_nodes"] = table_starts[id(structure)], len(structure.log_det)
        record["rank"], record["has_mean"] = structure.rank, structure.has_mean
        record["mean_centre"], record["mean_sd"] = field.mean.parameters
        record["level_kind"] = _CODES[field.level.name]
        record["level_centre"], record["level_scale"] = field.level.parameters or (0.0, 1.0)
        record["variance_kind"] = _CODES[field.variance.name]
        record["variance_a"], record["variance_b"] = (*field.variance.parameters, 0.0)[:2]
        if (dependence := structure.dependence) is not None:
            record["first_node"], record["spacing"] = dependence.grid[0], np.diff(dependence.grid).mean()
            record["lower"], record["upper"] = dependence.lower, dependence.upper
            node_weights[f, : len(dependence.grid)] = structure.log_det + dependence.log_prior

    return Prior(
        settings=settings,
        starts=np.stack([s.starts + first for s, first in zip(structures, entries, strict=False)]),
        rows=np.concatenate([s.rows + first for s, first in zip(structures, contrasts, strict=False)]).astype(
            np.uint32
        ),
        tables=np.concatenate(list(distinct.values())).astype(np.float64, copy=False),
        node_weights=node_weights,
        component=component,
        component_size=np.stack(
            [np.bincount(row[row >= 0], minlength=max(component.max() + 1, 1)) for row in component]
        ).astype(np.float64),
    )


def initial_state(prior: Prior, points: np.ndarray) -> State:
    """Hyperparameters that are plausible for `points`; the first sweep draws proper ones."""
    settings = prior.settings
    fields = points[:, : len(settings)]
    hyper = np.empty((len(settings), len(HYPERPARAMETERS)))
    hyper[:, MEAN] = fields.mean(axis=0) * settings["has_mean"]
    hyper[:, VARIANCE] = fields.var(axis=0) + 0.01
    hyper[:, DEPENDENCE] = (settings["lower"] + settings["upper"]) / 2
    return State(np.array(points, dtype=np.float64, order="C"), hyper)
