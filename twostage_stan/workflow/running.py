"""Running a job into a folder, so that it can be interrupted and resumed."""

import errno
import json
import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.diagnostics.warnings import dominant_hyperpriors
from twostage_stan.errors import InputError, TwoStageError
from twostage_stan.files import atomic
from twostage_stan.inputs import fingerprint, save_dataset
from twostage_stan.methods.effort import expected_effort, refuse_if_too_large
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.registry import METHODS, method_for
from twostage_stan.methods.settings import Settings
from twostage_stan.model import Model, model_to_json
from twostage_stan.model.build import definition_of
from twostage_stan.parallel.executor import available_cores, open_executor
from twostage_stan.prediction.overconfidence import overconfidence
from twostage_stan.progress import Progress
from twostage_stan.runs import folder as layout
from twostage_stan.runs.checkpoints import Checkpoints
from twostage_stan.runs.run import Run
from twostage_stan.runs.writing import write_results
from twostage_stan.stan.toolchain import Program
from twostage_stan.version import __version__
from twostage_stan.workflow.job import Job
from twostage_stan.workflow.warming import get_ready

_AS_WRITTEN = "site_model.stan"  # the user's own program, beside the one that ran


@dataclass(frozen=True)
class Destination:
    """Where a run goes and what it runs on. None of it changes the draws."""

    out: Path | None
    overwrite: bool
    resume: bool
    workers: int | None
    scheduler: Any
    report: bool
    progress: Progress

    def earlier_run(self) -> dict[str, Any] | None:
        return layout.earlier_run(self.out, overwrite=self.overwrite, resume=self.resume)

    def seeded(self, settings: Settings) -> Settings:
        """The settings with a seed: the user's, the resumed run's, or a new one."""
        earlier = self.earlier_run()
        if settings.seed is not None:
            return settings
        return replace(
            settings, seed=earlier["settings"]["seed"] if earlier else int.from_bytes(os.urandom(3))
        )


def _record(job: Job, settings: Settings, origin: dict[str, Any] | None) -> dict[str, Any]:
    panel = job.dataset.panel
    record = {
        "format_version": layout.FORMAT_VERSION,
        "status": "running",
        "formula": job.formula,
        "data": {
            "sites": len(panel.sites),
            "periods": len(panel.times),
            "simulated": job.dataset.simulated,
            "notices": job.dataset.notices,
            "fingerprint": fingerprint(job.dataset),
        },
        "scaling": panel.scaling,
        "model": model_to_json(job.model),
        "asked": {
            "spatial": job.spatial if isinstance(job.spatial, str) else dict(job.spatial),
            "priors": job.priors,
            "shared": job.shared,
        },
        "settings": asdict(settings),
        "origin": origin,
        "versions": {"twostage_stan": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("cmdstanpy", "numba", "numpy")},
    }
    return json.loads(json.dumps(record))


def _refuse_changes(earlier: dict[str, Any], record: dict[str, Any]) -> None:
    old, new = earlier["data"]["fingerprint"], record["data"]["fingerprint"]
    changes = [f"the data's {part}" for part in new if old.get(part) != new[part]]
    changes += [
        f"--{name.replace('_', '-')} (it was {earlier['settings'].get(name)})"
        for name, value in record["settings"].items()
        if name != "stage_one_only" and earlier["settings"].get(name) != value
    ]
    if not changes and earlier["model"] != record["model"]:
        changes.append("the model or its priors")
    if earlier["origin"] != record["origin"]:
        changes.append("the run that it starts from")
    if earlier["status"] == "running" and earlier["versions"]["twostage_stan"] != __version__:
        changes.append(f"twostage-stan (it was {earlier['versions']['twostage_stan']})")
    if changes:
        raise InputError(
            f"Cannot resume, because this has changed: {'; '.join(changes)}. "
            "Repeat the first command as it was, or start again with --overwrite."
        )


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise TwoStageError(
            f"The disk is full. Free some space, then repeat the command with --resume --out {folder}."
        ) from None
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"To continue, repeat the command with --resume --out {folder}.")
        raise


def _save_programs(folder: Path, model: Model, file: str, program: Program) -> None:
    folder.mkdir(exist_ok=True)
    for name in (_AS_WRITTEN, *(method.file for method in METHODS.values())):
        (folder / name).unlink(missing_ok=True)
    sources = {file: program.source} | ({_AS_WRITTEN: model.site_model.source} if model.site_model else {})
    for name, source in sources.items():
        with atomic(folder / name) as path:
            path.write_text(source, encoding="utf-8")


def _note_idle_workers(workers: int, settings: Settings, progress: Progress) -> None:
    if workers >= 2 * settings.chains:
        progress.note(
            f"Each of the {settings.chains} chains runs on one worker, and the cluster has {workers}. "
            f"--chains {min(workers, 256)} would use more of them, but each must warm up, so that "
            "pays only in a long fit at a high --ess."
        )


def _core_seconds() -> float:
    return sum(os.times()[:4])


def run_job(
    job: Job,
    settings: Settings,
    destination: Destination,
    *,
    sampler: Callable[[Problem, Settings], Outcome] | None = None,
    origin: dict[str, Any] | None = None,
) -> Run:
    """`settings` has its seed. A `sampler` replaces the method's own; `origin` says what it starts from."""
    model, dataset, progress = job.model, job.dataset, destination.progress
    method = method_for(model, settings.method)
    record = _record(job, settings, origin)
    if earlier := destination.earlier_run():
        _refuse_changes(earlier, record)
        if (
            earlier["status"] == "finished"
            and earlier["settings"]["stage_one_only"] <= settings.stage_one_only
        ):
            return _conclude(Path(str(destination.out)), settings, destination)
    refuse_if_too_large(expected_effort(model, dataset.panel, settings))
    for notice in (*dataset.notices, *job.notices(settings)):
        progress.note(notice)

    program, began = method.program(model), time.perf_counter()
    with (
        open_executor(destination.workers, destination.scheduler) as executor,
        layout.claimed(destination.out, model.family) as folder,
        _explained(folder),
        threadpool_limits(1),
    ):
        if destination.scheduler and settings.method == "adaptive" and not model.site_model:
            _note_idle_workers(executor.workers, settings, progress)
        threads = min(destination.workers or available_cores(), available_cores())
        route = get_ready(method, model, threads, destination.report, progress)
        record["versions"]["stan"], record["stan"] = route.version, route._asdict()
        if earlier and (before := earlier.get("stan", record["stan"])["evaluator"]) != route.evaluator:
            progress.note(
                f"Stan was {before} when this run began, and is now {route.evaluator}. The posterior is the "
                "same, but rounding differs, so steps may be done again and the draws will not be the seed's."
            )
        compiled, core_start = time.perf_counter(), _core_seconds()
        if earlier is None:
            layout.drop_checkpoints(folder)
        layout.write_record(folder, record)
        layout.clear(folder)
        save_dataset(dataset, folder / layout.DATA)
        _save_programs(folder / layout.STAN, model, method.file, program)

        checkpoints = Checkpoints(folder / layout.CHECKPOINTS)
        problem = Problem(
            model,
            dataset,
            executor,
            record["settings"]["seed"],
            threads,
            checkpoints,
            progress,
            settings.chains,
        )
        outcome = (sampler or method.run)(problem, settings)
        outcome.notes += job.notices(settings) + definition_of(model).warnings(
            model, dataset.panel, outcome.means(model.labels)
        )
        outcome.notes += dominant_hyperpriors(problem, outcome)
        record["residuals"], too_sure = overconfidence(model, dataset, outcome.means(model.labels))
        outcome.notes += too_sure
        executor.close()  # a worker's time is counted only once it has ended
        record["timings"] = {
            "compile_seconds": round(compiled - began, 2),
            "wall_seconds": round(time.perf_counter() - compiled, 3),
            "core_seconds": None if destination.scheduler else round(_core_seconds() - core_start, 2),
            "resumed": earlier is not None,
        }
        with progress.task("Writing the results"):
            record["diagnostics"] = write_results(folder, model, dataset, outcome, job.truth)
            record |= {"status": "finished", "sampling": outcome.details}
            del outcome, problem
            layout.write_record(folder, record)
    return _conclude(folder, settings, destination)


def _conclude(folder: Path, settings: Settings, destination: Destination) -> Run:
    """What follows the results, and is made good by a resume if it was interrupted."""
    if not settings.stage_one_only:
        layout.drop_checkpoints(folder)
    if destination.report and not (folder / layout.REPORT).exists():
        with _explained(folder), destination.progress.task("Writing the report"):
            from twostage_stan.report import write_report

            write_report(folder, destination.progress)
    return Run(folder)
