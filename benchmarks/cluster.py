"""How much of a fit stays on the client of a Dask cluster, and what that allows on many workers.

A real scheduler and workers run on this machine. Each figure is for the whole call of `fit`, from the
prepared panel to the written results, after a rehearsal that loads the code.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from heapq import heapreplace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from benchmarks.growth import growth_job
from benchmarks.measurement import tiny_like
from benchmarks.options import parser_for, positive, run_command
from benchmarks.panels import load_job
from benchmarks.records import Record, append, figure, latest, machine, markdown, page
from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.registry import method_for
from twostage_stan.methods.settings import Settings
from twostage_stan.parallel.executor import Executor
from twostage_stan.progress import SILENT
from twostage_stan.workflow.job import Job
from twostage_stan.workflow.running import Destination, run_job

ESS = {"continuous": 4000, "count": 400, "brazil-seasons": 400, "icar-13500": 400, "icar-100000": 400}
WORKERS, ROUND_TRIP, BANDWIDTH = 64, 0.02, 1e9  # of the projection: seconds, and bytes a second


@dataclass(frozen=True)
class _Timed:
    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> tuple[Any, float]:
        began = time.thread_time()
        return self.function(*arguments), time.thread_time() - began


@dataclass
class _Watched:
    """An executor that notes the core seconds of each task of each call."""

    executor: Executor
    calls: list[list[float]] = field(default_factory=list)

    def map(self, function: Callable[..., Any], tasks: Iterable[Any], **options: Any) -> Iterator[Any]:
        self.calls.append(seconds := [])
        for result, spent in self.executor.map(_Timed(function), tasks, **options):
            seconds.append(spent)
            yield result


def makespan(tasks: Sequence[float], workers: int) -> float:
    """When the last task ends, if each goes in turn to the worker that is free first."""
    ends = [0.0] * workers
    for seconds in tasks:
        heapreplace(ends, ends[0] + seconds)
    return max(ends)


def projected_seconds(record: Record, workers: int) -> float:
    """Nothing overlaps: the client's and scheduler's work, the network, and each call's slowest worker."""
    serial = record["client_seconds"] + record["scheduler_seconds"] + record["bytes"] / BANDWIDTH
    return serial + sum(ROUND_TRIP + makespan(tasks, workers) for tasks in record["calls"])


def _core_seconds(processes: Iterable[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _fit(job: Job, settings: Settings, client: Any, out: Path) -> Record:
    watched: list[_Watched] = []

    def sampler(problem: Problem, settings: Settings) -> Outcome:
        watched.append(_Watched(problem.executor))
        problem.executor = watched[0]  # type: ignore[assignment]
        return method_for(job.model, settings.method).run(problem, settings)

    def sample_memory() -> None:
        while not done.wait(0.05):
            resident.append(psutil.Process().memory_info().rss)

    parts = {
        "client": [psutil.Process()],
        "scheduler": [psutil.Process(client.run_on_scheduler(os.getpid))],
        "worker": [psutil.Process(pid) for pid in client.run(os.getpid).values()],
    }
    before, sent = {name: _core_seconds(part) for name, part in parts.items()}, psutil.net_io_counters()
    done, resident, began = threading.Event(), [0], time.perf_counter()
    threading.Thread(target=sample_memory, daemon=True).start()
    run = run_job(job, settings, Destination(out, False, False, None, client, False, SILENT), sampler=sampler)
    done.set()
    return {f"{name}_seconds": _core_seconds(part) - before[name] for name, part in parts.items()} | {
        "wall_seconds": time.perf_counter() - began,
        "bytes": psutil.net_io_counters().bytes_sent - sent.bytes_sent,
        "client_bytes": max(resident),
        "calls": watched[0].calls,
        "passed": run.trustworthy,
    }


def table(records: Sequence[Record]) -> str:
    rows = []
    for record in records:
        total = sum(record[f"{name}_seconds"] for name in ("client", "scheduler", "worker"))
        alone = record["client_seconds"] + sum(map(sum, record["calls"]))
        rows.append(
            {
                "Case": record["case"],
                "ESS": f"{record['ess']:,}",
                "Chains": str(record["chains"]),
                "Wall s": figure(record["wall_seconds"]),
                "Core s": figure(total),
                "On the client": f"{record['client_seconds'] / total:.1%}",
                "Client GB": f"{record['client_bytes'] / 1e9:.1f}",
                "GB moved": figure(record["bytes"] / 1e9),
                "Round trips": str(len(record["calls"])),
                "One core s": figure(alone),
                f"Projected s on {WORKERS}": figure(projected_seconds(record, WORKERS)),
                "Passed": "yes" if record["passed"] else "no",
            }
        )
    return page(records, markdown(rows))


def main(arguments: Sequence[str] | None = None) -> None:
    from distributed import Client, SubprocessCluster

    parser = parser_for("cluster", __doc__, ESS)
    parser.add_argument("--chains", type=positive, nargs="+", default=[Settings.chains], metavar="N")
    options = parser.parse_args(arguments)
    if not options.table:
        local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            SubprocessCluster(
                n_workers=options.workers or 2, worker_kwargs={"memory_limit": 0}, **local
            ) as cluster,
            Client(cluster) as client,
        ):
            for name in options.cases:
                job = (growth_job if "-" in name else load_job)(name, options.shared)
                for chains in options.chains:
                    print(f"Measuring {name} with {chains} chains", file=sys.stderr)
                    settings = Settings(seed=options.seed, ess=ESS[name], chains=chains)
                    with TemporaryDirectory() as scratch:
                        _fit(
                            tiny_like(job), replace(settings, ess=10, chains=4), client, Path(scratch, "tiny")
                        )
                        record = _fit(job, settings, client, Path(scratch, "run"))
                    about = {"case": name, "ess": ESS[name], "chains": chains, "machine": machine()}
                    append(options.out, about | {"seed": options.seed} | record)
    print(table(latest(options.out, "case", "chains")))


if __name__ == "__main__":
    run_command(main)
