"""The posterior that the kernels sample: a model, its data, and what follows from the two."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from twostage_stan.inputs.dataset import Dataset
from twostage_stan.kernels.scalar_priors import candidates_log_prior
from twostage_stan.kernels.sweeps.prior import Prior, pack
from twostage_stan.model.parameters import Form, form_of
from twostage_stan.model.priors.distributions import Distribution
from twostage_stan.model.priors.spatial import Structure, structures
from twostage_stan.model.spec import Model
from twostage_stan.stan.likelihood import Likelihood

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Nothing depends on the extras of a site without data, and they are not reported: any tame density will do.
UNINFORMED = form_of(Distribution("normal", (0, 1)))


class Target:
    """`threads` are for work on all chains at once, and `chain_threads` for the likelihood of one."""

    def __init__(self, model: Model, dataset: Dataset, threads: int = 1, chain_threads: int = 1) -> None:
        self.model, self.dataset, self.threads, self.chain_threads = model, dataset, threads, chain_threads
        self.n_sites, self.n_fields = len(dataset.panel.sites), len(model.fields)
        self.n_rows: np.ndarray = dataset.panel.observed.sum(axis=1)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another machine gets the model and the data, and works out the rest itself."""
        return Target, (self.model, self.dataset)

    @cached_property
    def structures(self) -> tuple[Structure, ...]:
        return structures(self.model, self.dataset.space, self.n_sites)

    @cached_property
    def prior(self) -> Prior:
        return pack(self.model.fields, self.structures)

    @cached_property
    def islands(self) -> np.ndarray:
        """The sites at which some field has no spatial prior."""
        return np.any([structure.alone for structure in self.structures], axis=0)

    @cached_property
    def pooled(self) -> np.ndarray:
        """The sites that need a pool. The others have no data and are drawn from the spatial prior."""
        return (self.n_rows > 0) | self.islands

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.dataset.panel, self.chain_threads)

    def in_threads(self, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        with ThreadPoolExecutor(self.threads) as threads:
            return list(threads.map(function, items))

    def spread(self, function: Callable[[Model, Any], _Result], tasks: Iterable[Any]) -> list[_Result]:
        """`function(model, task)` for each task, on a cluster if there is one."""
        return self.in_threads(partial(function, self.model), tasks)

    @cached_property
    def _island_forms(self) -> np.ndarray:
        forms = np.zeros((self.n_sites, len(self.model.labels), len(Form._fields)))
        for column, (field, structure) in enumerate(zip(self.model.fields, self.structures, strict=True)):
            forms[structure.alone, column] = form_of(field.stage_one)
        return forms

    @cached_property
    def _own_forms(self) -> np.ndarray:
        forms = self._island_forms.copy()
        for extra in self.model.extras:
            column = self.model.layout.column(extra.name)
            forms[:, column] = np.where(self.n_rows[:, None] > 0, extra.form, UNINFORMED)
        return forms

    def island_log_prior(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The stage-one priors of the fields that no spatial prior covers. Site i has counts[i] rows."""
        return candidates_log_prior(self._island_forms, points, counts)

    def log_prior(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The priors that belong to a site alone: its extras', and an island's fields'."""
        return candidates_log_prior(self._own_forms, points, counts)

    def log_factor(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """All that a site contributes to the log posterior, apart from the spatial prior."""
        return self.likelihood(points, counts) + self.log_prior(points, counts)
