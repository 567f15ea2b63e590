"""Run tasks on a Dask cluster, whose workers need share no file system with us."""

import ctypes
import os
import platform
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache
from typing import Any

from threadpoolctl import threadpool_limits

from twostage_stan.errors import InputError, TwoStageError
from twostage_stan.parallel.window import Result, Task, in_order

_RECOUNT_SECONDS = 2.0
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


class DaskExecutor:
    """Dask runs the tasks of a lost worker again, and holds tasks back while there is no worker."""

    def __init__(self, scheduler: Any, workers: int | None) -> None:
        self._owns_client = isinstance(scheduler, str)
        self._client = _connect(scheduler) if self._owns_client else scheduler
        if not hasattr(self._client, "nthreads"):
            raise InputError(
                f"scheduler must be an address or a distributed.Client, not a {type(scheduler).__name__}."
            )
        self._chosen_workers = workers
        self._threads = 0
        self._kept: dict[int, tuple[Any, Any]] = {}  # by id: an object, and its future
        self._counted_at = -float("inf")

    @property
    def workers(self) -> int:
        """The user's number, or else the cluster's threads, which change as batch jobs start and end."""
        if self._chosen_workers:
            return self._chosen_workers
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS or not self._threads:
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return max(self._threads, 1)

    def map(
        self,
        function: Callable[..., Result],
        tasks: Iterable[Task],
        *,
        in_process: bool = False,
        common: Any = None,
    ) -> Iterator[Result]:
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError

        def submit(task: Task) -> Any:
            return self._submit(_Call(function, task), *given)

        try:
            if common is not None and id(common) not in self._kept:
                self._kept[id(common)] = common, self._submit(_Call(_itself, common))
            given = () if common is None else (self._kept[id(common)][1],)
            yield from in_order(submit, tasks, lambda: self.workers)
        except KilledWorker as error:
            raise TwoStageError(
                "One task died with several Dask workers in turn, most often for lack of memory. "
                "Give each worker more; compiling a Stan program takes about 3 GB."
            ) from error
        except (CancelledError, ClosedClientError, CommClosedError) as error:
            raise TwoStageError(
                "Lost the connection to the Dask scheduler. Start it again and continue with --resume."
            ) from error

    def _submit(self, call: "_Call", *given: Any) -> Any:
        with warnings.catch_warnings():
            # Data goes in a task, which Dask can run again. Scattered, it would be lost with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(call, *given, key=f"twostage-stan-{uuid.uuid4().hex}")

    def close(self) -> None:
        self._kept.clear()
        if self._owns_client:
            self._client.close()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise TwoStageError(
            '--scheduler needs Dask: install it with `pip install "dask[distributed]"`.'
        ) from error
    try:
        return Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler takes an address such as tcp://host:8786, not {address!r}.") from error
    except OSError as error:
        raise TwoStageError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler` and pass the address "
            "that it prints, or leave out --scheduler to use this machine."
        ) from error


@dataclass(frozen=True, eq=False, repr=False)
class _Call:
    """Hides the task from Dask, which would search its lists and tuples for work of its own."""

    function: Callable[..., Any]
    task: Any

    def __call__(self, *given: Any) -> Any:
        _prepare_worker()
        return self.function(*given, self.task)


def _itself(value: Any) -> Any:
    return value


@cache
def _prepare_worker() -> None:
    threadpool_limits(1)
    # Dask has glibc return freed memory at once. Every array over 128 kB is then mapped and zeroed afresh,
    # which can double a chain's time. These are the limits to which glibc rises when left alone.
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
