"""A target, with everything else that a method needs to run."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import Any, TypeVar

import numpy as np

from twostage_stan.inputs.dataset import Dataset
from twostage_stan.kernels.target import Target
from twostage_stan.model.spec import Model
from twostage_stan.parallel.executor import Executor
from twostage_stan.parallel.ticker import Ticker
from twostage_stan.progress import SILENT, Advance, Progress
from twostage_stan.runs.checkpoints import Checkpoints
from twostage_stan.streams import Stream, generator

_Result = TypeVar("_Result")


class Problem(Target):
    def __init__(
        self,
        model: Model,
        dataset: Dataset,
        executor: Executor,
        seed: int,
        threads: int = 1,
        checkpoints: Checkpoints | None = None,
        progress: Progress = SILENT,
        chains: int = 1,
    ) -> None:
        super().__init__(model, dataset, threads, -(-threads // chains))
        self.executor, self.seed, self.progress = executor, seed, progress
        self.checkpoints = checkpoints or Checkpoints()
        self._abandoned = Event()

    def rng(self, stream: Stream, *key: int) -> np.random.Generator:
        return generator(self.seed, stream, *key)

    def ticker(self, advance: Advance) -> Ticker:
        """For a task of `on_workers`, which it stops once that call has failed, as after Ctrl-C."""
        return Ticker(advance, self._abandoned)

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._abandoned.set()
            raise

    def on_workers(
        self, function: Callable[..., _Result], tasks: Iterable[Any], common: Any = None
    ) -> Iterator[_Result]:
        """`function(common, task)` for each task, as they come. By default `common` is this target."""
        with self._stopping_on_failure():
            yield from self.executor.map(function, tasks, in_process=True, common=common or self)

    def spread(self, function: Callable[[Model, Any], _Result], tasks: Iterable[Any]) -> list[_Result]:
        return list(self.on_workers(function, tasks, self.model))

    def in_threads(self, function: Callable[[Any], _Result], items: Iterable[Any]) -> list[_Result]:
        with ThreadPoolExecutor(self.threads) as threads, self._stopping_on_failure():
            return list(threads.map(function, items))
