"""From a quadratic and the priors to a factorised approximation.

A field for every period and site makes a factor whose cost grows much faster than the cells. Each chain
then factorises with a sparse stand-in for that prior, and flights use one exact factor, pruned of its
many tiny entries. That one is made only now and then, since so many cells pin the hyperparameters.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf

from twostage_stan.errors import InputError
from twostage_stan.jit import compiled
from twostage_stan.kernels.joint.approximation import Approximation
from twostage_stan.kernels.joint.curvature import Curvature
from twostage_stan.kernels.joint.posterior import Posterior, Priors
from twostage_stan.kernels.scalar_priors import log_priors
from twostage_stan.kernels.sparse.analysis import Ordering, analyse, minimum_degree, ordering_of, places
from twostage_stan.kernels.sparse.cholesky import factorise
from twostage_stan.kernels.sparse.pruning import pruned
from twostage_stan.model.families import FAMILIES

MOST_ENTRIES = 300_000_000  # of a factor: 2.4 GB
MOST_OPERATIONS = 25_000  # of a factorisation, for each row of data, before stand-ins take over
_MOST_FOR_MINIMUM_DEGREE = 40  # periods and sites at once; beyond it, a band is as good and is found at once
_NEGLIGIBLE = 3e-3  # an entry of a factor, per unit of the response
_RIDGE = 1e-4  # times a term's unit precision, on its level: P must be positive without the constraints
_JITTER = 1e-13  # on the diagonal of P, against rounding
Entries = tuple[np.ndarray, ...]  # rows and columns


class Quadratic(NamedTuple):
    """It stands for the likelihood and the priors of single numbers."""

    lower: sparse.coo_array  # of H
    places: np.ndarray  # of those entries, in the factor that each chain makes
    linear: np.ndarray  # b


class _Factoriser:
    def __init__(
        self, pattern: sparse.csr_array, ordering: Ordering, entries: Entries, constraints: sparse.csr_array
    ) -> None:
        self.shape, (self._n_border, size) = analyse(pattern, ordering), constraints.shape
        border = sparse.coo_array(constraints)
        self._fixed = (
            places(self.shape, *entries),
            places(self.shape, np.arange(size), np.arange(size)),
            places(self.shape, border.row + size, border.col),
            border.data,
        )

    def __call__(self, quadratic: Quadratic, entries: np.ndarray) -> Approximation | None:
        shape, n, root = self.shape, self._n_border, np.empty((0, 0))
        values = _assembled(
            shape.value_starts[-1], quadratic.places, quadratic.lower.data, entries, *self._fixed
        )
        log_det, failed = factorise(shape, values), 0
        if n:
            root, failed = dpotrf(-values[shape.value_starts[-2] :].reshape(n, n).T, lower=True)
        if failed or not math.isfinite(log_det):
            return None
        return Approximation(shape, values, root, log_det + np.log(root.diagonal()).sum(), quadratic.linear)


@compiled
def _assembled(
    size: int,
    places: np.ndarray,
    values: np.ndarray,
    entries: np.ndarray,
    of_entries: np.ndarray,
    diagonal: np.ndarray,
    of_border: np.ndarray,
    border: np.ndarray,
) -> np.ndarray:
    result = np.zeros(size)
    for at, part in ((places, values), (of_entries, entries), (of_border, border)):
        for k in range(len(at)):
            result[at[k]] += part[k]
    for place in diagonal:
        result[place] *= 1 + _JITTER
    return result


def factorised(
    matrix: sparse.csr_array, linear: np.ndarray, constraints: sparse.csr_array, last: Sequence[int]
) -> Approximation | None:
    """Of a precision that is used only once. The variables `last` touch most others."""
    lower, nothing = sparse.coo_array(sparse.tril(matrix)), np.empty(0, np.uint32)
    half = (
        sparse.block_array(
            [[lower, sparse.csr_array(constraints.T.shape)], [constraints, None]], format="csr"
        )
        != 0
    )
    pattern = half + half.T
    ordering = ordering_of(pattern, minimum_degree(pattern, len(linear), last))
    factoriser = _Factoriser(pattern, ordering, (nothing, nothing), constraints)
    return factoriser(Quadratic(lower, places(factoriser.shape, lower.row, lower.col), linear), np.empty(0))


class Joint(Posterior):
    """A posterior with the shape of its factor."""

    def _pattern(self, entries: Entries) -> sparse.csr_array:
        size, design = self.vector.size, abs(self.design.matrix)
        pairs = [(np.arange(size),) * 2, entries, (design.T @ self.surveyor.pattern() @ design).nonzero()]
        dense = np.arange(size)[self.vector.dense]
        touched = np.append(np.unique(design.indices), dense)
        pairs += [(np.full(len(touched), one), touched) for one in dense]
        border = self.constraints.nonzero()
        rows, columns = map(np.concatenate, zip(*pairs, (border[0] + size, border[1]), strict=True))
        half = sparse.csr_array(
            (np.ones(len(rows), bool), (rows, columns)), (size + self.constraints.shape[0],) * 2
        )
        return half + half.T

    def _ordering(self, pattern: sparse.csr_array) -> Ordering:
        return ordering_of(
            pattern, minimum_degree(pattern, self.vector.size, list(self.vector.scalars.values()))
        )

    @cached_property
    def _cells(self) -> list[np.ndarray]:
        """The variables (time, site) of each term that has a stand-in."""
        parts = zip(self.model.effects, self.gaussians[len(self.model.fields) :], strict=True)
        return [self.vector.effects[effect.label] for effect, part in parts if part.stand_in]

    @cached_property
    def _exact(self) -> tuple[_Factoriser, float]:
        """With its operations."""
        pattern, orderings = self._pattern(self.entries), []
        if all(min(cells.shape) <= _MOST_FOR_MINIMUM_DEGREE for cells in self._cells):
            orderings.append(self._ordering(pattern))
        if self._cells:  # period after period, which makes a band, and then all else
            band = np.stack(self._cells, axis=-1).ravel()
            orderings.append(
                ordering_of(pattern, np.append(band, np.setdiff1d(np.arange(self.vector.size), band)))
            )
        best = min(orderings, key=lambda ordering: ordering.operations)
        if (entries := int(best.counts.sum()) + self.constraints.shape[0] ** 2) > MOST_ENTRIES:
            sizes = {label: variables.size for label, variables in self.vector.effects.items()}
            raise InputError(
                "This model's effects are too many and too closely tied: its sparse factor would have "
                f"{entries:,} entries, and the limit is {MOST_ENTRIES:,}. Give "
                f"{max(sizes, key=sizes.__getitem__, default='the map')} fewer levels, or have fewer fields."
            )
        return _Factoriser(pattern, best, self.entries, self.constraints), best.operations

    @property
    def uses_stand_ins(self) -> bool:
        return self._exact[1] > MOST_OPERATIONS * self.design.n_rows and bool(self._cells)

    @cached_property
    def factoriser(self) -> _Factoriser:
        """The one that each chain uses."""
        if not self.uses_stand_ins:
            return self._exact[0]
        pairs = [
            (part.stand_in.rows, part.stand_in.columns) if part.stand_in else part.entries
            for part in self.gaussians
        ]
        rows, columns = map(np.concatenate, zip(*pairs, strict=True))
        pattern = self._pattern((rows, columns))
        return _Factoriser(pattern, self._ordering(pattern), (rows, columns), self.constraints)

    @cached_property
    def unit(self) -> float:
        return FAMILIES[self.model.family].defaults(self.dataset.panel).unit

    @cached_property
    def _ridge(self) -> np.ndarray:
        ridge = np.zeros(self.vector.size)
        for part in self.gaussians:
            ridge[part.variables] = _RIDGE / (part.variables.shape[1] * max(self.unit, 1) ** 2)
        return ridge

    def curvature_in_v(self, curvature: Curvature, v: np.ndarray) -> sparse.csr_array:
        """H: of the likelihood and the priors of single numbers."""
        inner, design, size = self.surveyor.matrix(curvature), self.design.matrix, self.vector.size
        averages = self.averages @ v
        bends = log_priors(self.forms, averages - 0.5)[1] - log_priors(self.forms, averages + 0.5)[1]
        matrix = design.T @ (inner @ design) + sparse.diags_array(self.averages.T @ bends + self._ridge)
        if len(x := self.design.dense):
            weighted, dense = inner[:, : self.design.n_rows] @ x.T.astype(float), self.vector.dense
            columns = design.T @ weighted
            columns[dense] += x @ weighted[: self.design.n_rows] / 2
            half = sparse.csr_array(columns) @ sparse.eye_array(len(x), size, k=dense.start)
            matrix = matrix + half + half.T
        return matrix

    def quadratic(
        self, curvature: Curvature, v: np.ndarray, gradient: np.ndarray, stiffness: np.ndarray | float = 0.0
    ) -> Quadratic:
        """With this `gradient` at v. All three may be averages. `stiffness` adds to H's diagonal."""
        matrix = self.curvature_in_v(curvature, v) + sparse.diags_array(np.zeros(len(v)) + stiffness)
        lower = sparse.coo_array(sparse.tril(matrix))
        return Quadratic(lower, places(self.factoriser.shape, lower.row, lower.col), gradient + matrix @ v)

    def approximation(self, quadratic: Quadratic, priors: Priors) -> Approximation | None:
        """None where rounding leaves P not positive."""
        entries = priors.values
        if self.uses_stand_ins:
            ends = np.cumsum([len(part.entries[0]) for part in self.gaussians])
            parts = zip(self.gaussians, self.hyper_slices, np.split(entries, ends[:-1]), strict=True)
            entries = np.concatenate(
                [
                    part.stand_in_at(self.natural(priors.hyper[which], which)) if part.stand_in else own
                    for part, which, own in parts
                ]
            )
        return self.factoriser(quadratic, entries)

    def pruned_approximation(self, quadratic: Quadratic, priors: Priors | None) -> Approximation | None:
        """One without stand-ins, for flights alone: its determinant is not kept."""
        exact, lower = self._exact[0], quadratic.lower
        quadratic = quadratic._replace(places=places(exact.shape, lower.row, lower.col))
        if priors is None or (whole := exact(quadratic, priors.values)) is None:
            return None
        shape, values, products = pruned(
            whole.shape, whole.values, _NEGLIGIBLE / max(self.unit, 1), self.constraints
        )
        lighter = Approximation(shape, values, np.linalg.cholesky(products), math.nan, quadratic.linear)
        lighter.mean = whole.mean  # which pruning would move by far more than an sd
        return lighter
