"""One sampler on one panel, in a process of its own."""

import json
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.nuts import NUTS
from benchmarks.panels import job_of, model_words, simulated_job, subset
from benchmarks.records import Record, machine, run_watched
from twostage_stan.cases import simulated_lattice
from twostage_stan.diagnostics.estimators import variance_of_mean
from twostage_stan.diagnostics.outcome import Outcome
from twostage_stan.diagnostics.verdict import MAX_DIVERGENT_SHARE, judge
from twostage_stan.inputs import load_dataset, save_dataset
from twostage_stan.methods.problem import Problem
from twostage_stan.methods.registry import METHODS, method_for
from twostage_stan.methods.settings import Settings
from twostage_stan.parallel.executor import available_cores, open_executor
from twostage_stan.progress import SILENT
from twostage_stan.runs.saved import SavedRun
from twostage_stan.runs.tables import by_site
from twostage_stan.workflow.job import Job
from twostage_stan.workflow.running import Destination, run_job

_primed: set[tuple[str, ...]] = set()
_REHEARSAL_SITES = 6
# So few sites can have a harder posterior than the whole map, and a rehearsal need not converge.
_REHEARSAL_LENGTHS: dict[str, dict[str, Any]] = {
    "adaptive": {"budget": 0.1},
    "paper": {"warmup": 50, "draws": 50},
}


@dataclass(frozen=True)
class Request:
    sampler: str
    seed: int
    workers: int | None = None  # the NUTS baselines run their chains in turn, on one core
    lengths: dict[str, int] = field(default_factory=dict)  # any of chains, warmup, draws and ess


def worst_kind(summary: pd.DataFrame) -> Record:
    """The kind of parameter whose ESS is lowest, averaged over its sites or over a term's effects."""
    averages = summary.groupby("parameter")["ess"].mean()
    return {"ess": float(averages.min()), "worst_kind": str(averages.idxmin())}


def summary_of(job: Job, outcome: Outcome) -> pd.DataFrame:
    """A row for each site parameter, and one without a site for each shared parameter and each effect."""
    sites, labels = job.dataset.panel.sites, job.model.labels
    rows = [by_site(sites, labels, {"mean": outcome.sites.mean, "ess": outcome.sites.ess})] * bool(labels)
    for label, one in outcome.shared_estimates.items():
        rows.append(
            pd.DataFrame(
                {"site": "", "parameter": label, "mean": np.ravel(one.mean), "ess": np.ravel(one.ess)}
            )
        )
    return pd.concat(rows, ignore_index=True)


def _fit(job: Job, request: Request, out: Path) -> tuple[Record, pd.DataFrame]:
    summaries = []

    def sampler(problem: Problem, settings: Settings) -> Outcome:
        """A run's tables do not have the effects' ESS."""
        outcome = method_for(job.model, settings.method).run(problem, settings)
        summaries.append(summary_of(job, outcome))
        return outcome

    settings = Settings(request.sampler, request.seed, **request.lengths)  # type: ignore[arg-type]
    destination = Destination(out, False, False, request.workers, None, False, SILENT)
    run = SavedRun(run_job(job, settings, destination, sampler=sampler))
    timings, diagnostics = run.record["timings"], run.record["diagnostics"]
    return {
        "workers": request.workers or available_cores(),
        "wall_seconds": timings["wall_seconds"],
        "core_seconds": timings["core_seconds"],
        "failed": [finding["kind"] for finding in diagnostics["findings"]],
    }, summaries[0]


def _nuts(job: Job, request: Request) -> tuple[Record, pd.DataFrame]:
    model, dataset, lengths = job.model, job.dataset, request.lengths
    seeds = np.random.default_rng(request.seed).integers(2**31, size=lengths["chains"]).tolist()
    chains = [
        NUTS[request.sampler](model, dataset, seed, lengths["warmup"], lengths["draws"]) for seed in seeds
    ]
    with open_executor(1) as executor:
        problem = Problem(model, dataset, executor, request.seed)
        points = np.stack([chain.points for chain in chains])
        shared = {label: np.stack([chain.shared[label] for chain in chains]) for label in chains[0].shared}
        outcome = judge(problem, points, {}, variance_of_mean, Settings.ess, shared=shared)
    divergent = float(np.mean([chain.diverging for chain in chains]))
    return {
        "workers": 1,
        "wall_seconds": sum(chain.finished.wall - chain.compiled.wall for chain in chains),
        "core_seconds": sum(chain.finished.core - chain.compiled.core for chain in chains),
        "warmup_core_seconds": sum(chain.warmed_up.core - chain.compiled.core for chain in chains),
        "gradients_per_draw": float(np.mean([chain.steps for chain in chains])),
        "divergent_share": divergent,
        "failed": [finding.kind for finding in outcome.findings]
        + ["divergences"] * (divergent > MAX_DIVERGENT_SHARE),
    }, summary_of(job, outcome)


def tiny_like(job: Job) -> Job:
    if job.model.shares_terms:
        return subset(job, _REHEARSAL_SITES)
    return simulated_job(
        simulated_lattice(job.model.family, str(job.spatial), _REHEARSAL_SITES, 30, 1, seed=1)
    )


def _rehearse(job: Job, sampler: str, scratch: Path) -> None:
    """Fit a tiny panel, so that code is compiled and loaded before the clock starts, as the baselines' is."""
    if sampler in METHODS and sampler not in NUTS:
        lengths = {"chains": 2, "ess": 10} | _REHEARSAL_LENGTHS.get(sampler, {})
        _fit(tiny_like(job), Request(sampler, 1, 1, lengths), scratch)


def _compile(job: Job, sampler: str, scratch: Path) -> None:
    """Fill Stan's and numba's caches, so that no compiler's memory is measured."""
    key = (sampler, job.model.family, str(job.spatial), job.formula * job.model.shares_terms)
    if sampler in METHODS and key not in _primed:
        method_for(job.model, sampler).compile(job.model)
        _rehearse(job, sampler, scratch / "primer")
        _primed.add(key)


def measure(job: Job, request: Request) -> tuple[Record, pd.DataFrame]:
    """The figures of a run, and its summary, with the columns site, parameter, mean and ess."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        _compile(job, request.sampler, folder)
        save_dataset(job.dataset, folder)
        (folder / "task.json").write_text(json.dumps({"model": model_words(job), "request": asdict(request)}))
        peak = run_watched([sys.executable, "-m", __spec__.name, name])
        result: dict[str, Any] = json.loads((folder / "result.json").read_text())
    summary = pd.DataFrame(result.pop("summary"))
    n_sites, n_periods = job.dataset.panel.y.shape
    panel = {"sites": n_sites, "periods": n_periods, "simulated": job.dataset.simulated}
    figures = result | worst_kind(summary) | {"peak_bytes": peak, "machine": machine()}
    return asdict(request) | panel | figures, summary


def _carry_out(folder: Path) -> None:
    task = json.loads((folder / "task.json").read_text())
    job, request = job_of(dataset=load_dataset(folder), **task["model"]), Request(**task["request"])
    _rehearse(job, request.sampler, folder / "rehearsal")
    result, summary = _nuts(job, request) if request.sampler in NUTS else _fit(job, request, folder / "run")
    result["summary"] = summary.to_dict("list")
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    _carry_out(Path(sys.argv[1]))
