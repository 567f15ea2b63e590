"""Where each named block is in the vector v, and the linear map from v to what the likelihood reads.

The vector has the sites' parameters (site, column), then the coefficients that multiply a whole column of
x, the other shared scalars, the terms' effects, and last the variables that only a prior sees. A field
with a mean is held as its deviation from that mean.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from twostage_stan.inputs.dataset import Panel
from twostage_stan.jit import compiled
from twostage_stan.model.priors.effects import places_of, shape_of
from twostage_stan.model.priors.spatial import SPATIAL
from twostage_stan.model.spec import Model

_ROWS_AT_ONCE = 1024  # so that they stay in the processor's cache while the dense columns pass


class Vector:
    def __init__(self, model: Model, panel: Panel) -> None:
        self.model, self.size = model, 0
        self.sites = self.more(len(panel.sites) * len(model.labels)).reshape(
            len(panel.sites), len(model.labels)
        )
        # By name: a shared parameter's own, or "mean[...]" of a field.
        names = [one.name for one in model.shared]
        names += [f"mean[{field.name}]" for field in model.fields if SPATIAL[field.spatial].has_mean]
        terms = {name: term for term in panel.terms for name in (f"beta[{term}]", f"mean[beta[{term}]]")}
        names.sort(key=lambda name: name not in terms)
        self.scalars = dict(zip(names, self.more(len(names)).tolist(), strict=True))
        self.dense_terms = [terms[name] for name in names if name in terms]
        self.dense = slice(self.sites.size, self.sites.size + len(self.dense_terms))
        self.effects = {
            effect.label: self.more(math.prod(shape := shape_of(effect, panel))).reshape(shape)
            for effect in model.effects
        }
        self.n_reported = self.size

    def more(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size)


class Design:
    """[m of each row; each site's scalars] = offset + matrix @ v + dense' v[vector.dense]."""

    def __init__(self, vector: Vector, panel: Panel) -> None:
        model, seen = vector.model, panel.observed
        site, x = np.nonzero(seen)[0], panel.x[seen]
        self.n_rows, self.scalars_shape = len(site), (len(panel.sites), len(model.scalars))
        rows, scalar_rows = (
            np.arange(len(site)),
            len(site) + np.arange(math.prod(self.scalars_shape)).reshape(self.scalars_shape),
        )
        parts: list[tuple[np.ndarray, np.ndarray | int, np.ndarray | float]] = [
            (rows, vector.effects[one.label].ravel()[places_of(one, panel)[seen]], 1.0)
            for one in model.effects
        ]
        for label, mine in zip(model.scalars, scalar_rows.T, strict=True):
            if label in model.labels:
                parts.append((mine, vector.sites[:, model.labels.index(label)], 1.0))
            if (
                place := vector.scalars.get(
                    label, vector.scalars.get("mean[gamma]") if label == "rho" else None
                )
            ) is not None:
                parts.append((mine, place, 1.0))
        shape = len(site) + scalar_rows.size, vector.size
        rest, own = _assembled(parts, shape), vector.sites[:, model.layout.columns("beta")]
        of_fields = np.ascontiguousarray(x[:, list(map(panel.terms.index, model.field_terms))].T)
        self.matrix = rest + _assembled([(rows, own[site].T, of_fields)], shape)
        # Single precision halves the traffic from memory, which is all that these products cost.
        self.dense = np.ascontiguousarray(
            x[:, [panel.terms.index(term) for term in vector.dense_terms]].T, np.float32
        )
        self.offset = np.append(panel.offset[seen], np.zeros(scalar_rows.size))
        self._arrays = (
            rest.indptr.astype(np.uint32),
            rest.indices.astype(np.uint32),
            rest.data,
            self.dense,
            vector.dense.start,
        )
        self._fields = np.append(0, np.cumsum(seen.sum(axis=1))), np.ascontiguousarray(own), of_fields

    def predict(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`m` and the scalars."""
        both = _predict(*self._arrays, self.offset, v)
        _add_fields(*self._fields, v, both)
        return both[: self.n_rows], both[self.n_rows :].reshape(self.scalars_shape)

    def pull_back(self, by_m: np.ndarray, by_scalars: np.ndarray, gradient: np.ndarray) -> None:
        """Add a gradient by those to the `gradient` by v."""
        _pull_back(*self._arrays, by_m, by_scalars.reshape(-1), gradient)
        _pull_back_fields(*self._fields, by_m, gradient)


def _assembled(parts: Sequence[tuple[Any, Any, Any]], shape: tuple[int, int]) -> sparse.csr_array:
    """From parts of rows, columns and values, which broadcast together."""
    empty, flat = np.empty(0, int), ([one.ravel() for one in np.broadcast_arrays(*part)] for part in parts)
    at, of, values = map(np.concatenate, zip((empty, empty, empty), *flat, strict=True))
    return sparse.csr_array((values.astype(float), (at, of)), shape)


@compiled
def _add_fields(
    starts: np.ndarray, own: np.ndarray, x: np.ndarray, v: np.ndarray, result: np.ndarray
) -> None:
    """x is (term, row), and `own` (site, term) has the coefficients' places in v."""
    for site in range(len(own)):
        m = result[starts[site] : starts[site + 1]]
        for term in range(len(x)):
            values, coefficient = x[term, starts[site] :], v[own[site, term]]
            for row in range(len(m)):
                m[row] += coefficient * values[row]


@compiled
def _pull_back_fields(
    starts: np.ndarray, own: np.ndarray, x: np.ndarray, by_m: np.ndarray, gradient: np.ndarray
) -> None:
    for site in range(len(own)):
        slopes = by_m[starts[site] : starts[site + 1]]
        for term in range(len(x)):
            values, total = x[term, starts[site] :], 0.0
            for row in range(len(slopes)):
                total += slopes[row] * values[row]
            gradient[own[site, term]] += total


@compiled
def _predict(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    dense: np.ndarray,
    first: int,
    offset: np.ndarray,
    v: np.ndarray,
) -> np.ndarray:
    result = offset.copy()
    for row in range(np.searchsorted(starts, 1) - 1, len(offset)):
        total, entry = offset[row], starts[row]
        while entry < starts[row + 1]:
            total += values[entry] * v[columns[entry]]
            entry += np.uint32(1)
        result[row] = total
    for begin in range(0, dense.shape[1], _ROWS_AT_ONCE):
        for term in range(len(dense)):
            x, m, coefficient = dense[term, begin : begin + _ROWS_AT_ONCE], result[begin:], v[first + term]
            for row in range(len(x)):
                m[row] += coefficient * x[row]
    return result


@compiled
def _pull_back(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    dense: np.ndarray,
    first: int,
    by_m: np.ndarray,
    by_scalars: np.ndarray,
    gradient: np.ndarray,
) -> None:
    for row in range(np.searchsorted(starts, 1) - 1, len(starts) - 1):
        slope, entry = by_m[row] if row < len(by_m) else by_scalars[row - len(by_m)], starts[row]
        while entry < starts[row + 1]:
            gradient[columns[entry]] += values[entry] * slope
            entry += np.uint32(1)
    for begin in range(0, len(by_m), _ROWS_AT_ONCE):
        for term in range(len(dense)):
            x, slopes, total = dense[term, begin : begin + _ROWS_AT_ONCE], by_m[begin:], 0.0
            for row in range(len(x)):
                total += slopes[row] * x[row]
            gradient[first + term] += total
