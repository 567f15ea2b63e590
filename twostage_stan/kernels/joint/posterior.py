"""The log posterior density of the vector v and the hyperparameters, and its gradient by v."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from twostage_stan.inputs.dataset import Dataset
from twostage_stan.jit import compiled
from twostage_stan.kernels.joint.condensing import condense
from twostage_stan.kernels.joint.curvature import Surveyor
from twostage_stan.kernels.joint.gaussians import SPARSE_FORMS, Gaussian, Weighted, field_gaussian
from twostage_stan.kernels.joint.vector import Design, Vector
from twostage_stan.kernels.scalar_priors import log_priors, priors_of_averages
from twostage_stan.kernels.target import UNINFORMED
from twostage_stan.model.parameters import Form, Parameter, form_of
from twostage_stan.model.priors.effects import EFFECTS
from twostage_stan.model.priors.spatial import SPATIAL, Structure
from twostage_stan.model.spec import Model
from twostage_stan.stan.likelihood import Likelihood


class Priors(NamedTuple):
    """The Gaussian priors at some hyperparameters."""

    hyper: np.ndarray  # unconstrained
    values: np.ndarray  # of Q, at `Posterior.entries`
    constant: float  # the log determinants, and the hyperparameters' own log prior


def needs_joint_steps(model: Model) -> bool:
    return model.shares_terms or any(field.spatial in SPARSE_FORMS for field in model.fields)


class Posterior:
    """Its `dataset` lacks the sites that are `condensed` away."""

    def __init__(self, model: Model, dataset: Dataset, threads: int = 1) -> None:
        self._whole, self.condensed = dataset, condense(model, dataset)
        dataset = self.condensed.dataset if self.condensed else dataset
        self.model, self.dataset, self._threads, panel = model, dataset, threads, dataset.panel
        counts = self.condensed.counts if self.condensed else np.ones(len(panel.sites), int)
        self.vector = vector = Vector(model, panel)
        self.gaussians: list[Gaussian] = []
        # Each prior of a single number: the variables whose average that is, and its form.
        singles: list[tuple[np.ndarray, Form]] = [
            (np.array([vector.scalars[one.name]]), one.form) for one in model.shared
        ]
        built: dict[Any, Structure] = {("icar", None): self.condensed.structure} if self.condensed else {}
        for field, sites in zip(model.fields, vector.sites.T, strict=False):
            prior, structure = SPATIAL[field.spatial], None
            if field.spatial not in SPARSE_FORMS:
                if (key := (field.spatial, field.dependence)) not in built:
                    built[key] = prior.structure(dataset.space, len(sites), field.dependence)
                structure = built[key]
                singles += [
                    (sites.repeat(counts * (structure.component == c)), form_of(field.level))
                    for c in range(structure.component.max() + 1)
                ]
                singles += [(site, form_of(field.stage_one)) for site in sites[structure.alone, None]]
            if prior.has_mean:
                singles.append((np.array([vector.scalars[f"mean[{field.name}]"]]), form_of(field.mean)))
            self.gaussians.append(field_gaussian(field, dataset.space, structure, sites, vector.more))
        for extra, sites in zip(model.extras, vector.sites[:, model.layout.extras].T, strict=True):
            forms = (extra.form if seen else UNINFORMED for seen in panel.observed.sum(axis=1).tolist())
            singles += zip(sites[:, None], forms, strict=True)
        for effect in model.effects:
            own, n = vector.effects[effect.label], len(effect.term.index)
            precision = EFFECTS[effect.term.kind].precision(effect.term, own.shape[-n:], dataset.space)
            own = own.reshape(-1, math.prod(own.shape[-n:]))
            hidden = precision.pieces[0].shape[0] - own.shape[1]
            variables = np.hstack([own, vector.more(len(own) * hidden).reshape(len(own), hidden)])
            named = (
                Parameter(name, one.support, one.prior)
                for name, one in zip(effect.names, effect.hyperparameters, strict=True)
            )
            self.gaussians.append(Weighted(precision, variables, tuple(named)))

        self.hyperparameters = [one for part in self.gaussians for one in part.hyperparameters]
        ends = np.cumsum([0, *(len(part.hyperparameters) for part in self.gaussians)])
        self.hyper_slices = [slice(*pair) for pair in pairwise(ends)]
        self.hyper_forms = np.array([one.form for one in self.hyperparameters], float).reshape(
            -1, len(Form._fields)
        )
        self.entries = tuple(
            np.concatenate([np.empty(0), *(part.entries[k] for part in self.gaussians)]).astype(np.uint32)
            for k in (0, 1)
        )
        sizes = np.array([len(members) for members, _ in singles])
        self.averages = sparse.csr_array(
            (
                np.repeat(1 / sizes, sizes),
                np.concatenate([members for members, _ in singles]),
                np.append(0, np.cumsum(sizes)),
            ),
            (len(singles), vector.size),
        )
        self.forms = np.array([form for _, form in singles], float)
        self.design = Design(vector, panel)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another machine gets the model and the data, and works out the rest itself."""
        return type(self), (self.model, self._whole)

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.dataset.panel, self._threads)

    @cached_property
    def surveyor(self) -> Surveyor:
        return Surveyor(self.model, self.dataset.panel, self.likelihood)

    @cached_property
    def constraints(self) -> sparse.csr_array:
        """C, where C v = 0."""
        blocks = [sparse.csr_array((0, self.vector.size))]
        for part in self.gaussians:
            if part.constraints is not None:
                whole = sparse.csr_array(
                    sparse.kron(sparse.eye_array(len(part.variables)), part.constraints, "csr")
                )
                blocks.append(
                    sparse.csr_array(
                        (whole.data, part.variables.ravel()[whole.indices], whole.indptr),
                        (whole.shape[0], self.vector.size),
                    )
                )
        return sparse.csr_array(sparse.vstack(blocks))

    @cached_property
    def own_forms(self) -> np.ndarray:
        """(variable, form): the priors of single variables, which leaves out those of the levels."""
        forms, alone = np.zeros((self.vector.size, self.forms.shape[1])), np.diff(self.averages.indptr) == 1
        forms[self.averages.indices[self.averages.indptr[:-1][alone]]] = self.forms[alone]
        return forms

    @cached_property
    def levels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Their priors, as `priors_of_averages` takes them."""
        several = np.diff(self.averages.indptr) > 1
        averages = self.averages[several]
        averages.sum_duplicates()
        return averages.indptr, averages.indices, averages.data, self.forms[several]

    def levels_log_prior(self, v: np.ndarray) -> float:
        return priors_of_averages(*self.levels, v)[0]

    @cached_property
    def _entries_by_row(self) -> sparse.csr_array:
        """Q, with each entry's place in `entries`, from 1, for its value."""
        (rows, columns), size = self.entries, self.vector.size
        lower = sparse.csr_array((np.arange(1, len(rows) + 1), (rows, columns)), (size, size))
        return lower.maximum(lower.T)

    def precision_rows(self, priors: Priors, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first rows of Q: their starts, columns and values."""
        places = self._entries_by_row
        return places.indptr, places.indices, priors.values[places.data[: places.indptr[count]] - 1]

    def natural(self, hyper: np.ndarray, which: slice) -> Sequence[float]:
        """Some unconstrained hyperparameters, on their own scales."""
        return [
            float(one.constrain(value)) for one, value in zip(self.hyperparameters[which], hyper, strict=True)
        ]

    def priors_at(self, hyper: np.ndarray) -> Priors | None:
        """None where a hyperparameter is rounded to the end of its range."""
        values, constant = [np.empty(0)], log_priors(self.hyper_forms, hyper)[0]
        for part, which in zip(self.gaussians, self.hyper_slices, strict=True):
            try:
                with np.errstate(invalid="raise", over="raise"):
                    entries, log_det = part.at(self.natural(hyper[which], which))
            except (ArithmeticError, ValueError):
                return None
            values.append(entries)
            constant += log_det
        return Priors(hyper, np.concatenate(values), constant)

    def precision(self, priors: Priors) -> sparse.csr_array:
        """Q."""
        starts, columns, values = self.precision_rows(priors, self.vector.size)
        return sparse.csr_array((values, columns, starts), (self.vector.size,) * 2)

    def pull(self, v: np.ndarray, priors: Priors) -> np.ndarray:
        """Q v."""
        return _pull(*self.entries, priors.values, v)

    def _singles(self, v: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density of the priors of single numbers, and its gradient."""
        averages = self.averages
        return priors_of_averages(averages.indptr, averages.indices, averages.data, self.forms, v)

    def log_density(self, v: np.ndarray, priors: Priors) -> float:
        total = self._singles(v)[0] - v @ self.pull(v, priors) / 2
        total += self.likelihood.values(*self.design.predict(v)).sum()
        return total + priors.constant if math.isfinite(total) else -math.inf

    def gradient(self, v: np.ndarray, priors: Priors | None) -> np.ndarray | None:
        """Without `priors`, it leaves out the Gaussian ones. None where it cannot be computed."""
        values, by_m, by_scalars = self.likelihood.gradient(*self.design.predict(v), with_values=False)
        log_prior, gradient = self._singles(v)
        if priors is not None:
            gradient -= self.pull(v, priors)
        self.design.pull_back(by_m, by_scalars, gradient)
        return gradient if math.isfinite(log_prior + values.sum() + gradient.sum()) else None


@compiled
def _pull(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, v: np.ndarray) -> np.ndarray:
    result, entry = np.zeros(len(v)), 0
    while entry < len(values):  # a row of the lower triangle at a time
        row, total = rows[entry], 0.0
        while entry < len(values) and rows[entry] == row:
            column = columns[entry]
            total += values[entry] * v[column]
            result[column] += values[entry] * v[row] * (column != row)
            entry += 1
        result[row] += total
    return result
