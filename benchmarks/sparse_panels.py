"""Real weekly counts that are mostly zero, with high persistence."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.panels import job_from_files
from twostage_stan.workflow.job import Job

SPARSE = ("flu-364", "colombia", "colombia-national")
_WORDS = ["--family", "negbin", "--exposure", "population", "--neighbors", "edges.csv", "--skip-incomplete"]


def sparse_job(name: str, shared: Path) -> Job:
    """364 weeks of influenza, or dengue in two departments, on their own map or the national one."""
    folder = shared / "data" / ("count_flu_germany" if name == "flu-364" else "count_colombia_dengue")
    panel = pd.read_csv(folder / "panel.csv.gz", dtype={"site": str, "department": str})
    edges = pd.read_csv(folder / "edges.csv", dtype=str)
    if name == "flu-364":
        panel, terms = panel[panel["time"].isin(sorted(set(panel["time"]))[:364])], "harmonics(52)"
    else:
        panel, terms = panel[panel["department"].isin(["05", "23"])], "temp + rain + harmonics(52)"
    if name == "colombia":
        edges = edges[edges.isin(set(panel["site"])).all(axis=1)]
    with TemporaryDirectory() as scratch:
        panel.to_csv(Path(scratch, "panel.csv"), index=False)
        edges.to_csv(Path(scratch, "edges.csv"), index=False)
        return job_from_files(Path(scratch), ["panel.csv", *_WORDS, "--formula", f"cases ~ {terms}"])
