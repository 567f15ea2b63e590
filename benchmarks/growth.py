"""How the default method's time and memory grow with sites and periods."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.measurement import Request, measure
from benchmarks.options import parser_for, run_command
from benchmarks.panels import (
    SIMULATION_SEED,
    job_from_files,
    job_of,
    load_job,
    reference_error,
    simulated_job,
    subset,
)
from benchmarks.records import Record, append, case_name, costs, figure, latest, markdown, page
from benchmarks.sparse_panels import SPARSE, sparse_job
from twostage_stan.cases import simulated_lattice
from twostage_stan.workflow.job import Job


class Lattice(NamedTuple):
    """A simulated panel of the gamma family."""

    spatial: str
    sites: int
    periods: int = 104
    covariates: int = 3


LATTICES = {
    "icar-1350": Lattice("icar", 1350),
    "icar-13500": Lattice("icar", 13_500),
    "icar-100000": Lattice("icar", 100_000),
    "icar-1350-long": Lattice("icar", 1350, periods=1040),
    "gp-1000": Lattice("gp", 1000),
    "gp-1870": Lattice("gp", 1870),
    "gp-10000": Lattice("gp", 10_000),
}
# A simulated GP's range is a fixed share of its map, so a larger lattice is also smoother from site to
# site. The middle of the large one differs from it in size alone.
TENTH = "gp-10000-tenth"
COUNTIES, NEAREST = "usdm-counties", "soil-nearest"
TENFOLD = {
    "ICAR, sites": ("icar-1350", "icar-13500"),
    "ICAR, periods": ("icar-1350", "icar-1350-long"),
    "GP, sites": (TENTH, "gp-10000"),
    "GP, a finer grid over like fields": ("gp-1000", "gp-10000"),
    "spacetime(), cells": ("spacetime-tenth", "spacetime-dengue"),
}
_COUNTY_FIT = ["panel.csv.gz", "--formula", "drought ~ precip + pdsi + temp", "--family", "probit"]
_COUNTY_MAP = ["--spatial", "icar", "--neighbors", "edges.csv"]

_SEASONS = "rw1(month, cyclic=TRUE, by=state) + bym2(site, by=year)"
_CURVES = " + ".join(f"crossbasis({x}, lag=6, df=3, lag_df=3)" for x in ("tmin", "pdsi"))
_BRAZIL, _STATES = "data/count_brazil_dengue", "--family negbin --no-lag --shared dispersion"
_SHOCKS = "shared(tmax + pdsi) + spacetime()", "--family poisson --no-lag"
# Real counts with shared terms: the folder, the formula's right-hand side, and options.
SHARING = {
    "flu-ar1": ("data/count_flu_germany", "ar1(time)", "--family negbin"),
    "brazil-seasons": (_BRAZIL, f"shared(1 + tmin + pdsi) + {_SEASONS}", _STATES),
    "brazil-curves": (_BRAZIL, f"shared(1 + {_CURVES}) + {_SEASONS}", _STATES),
    "spacetime-dengue": ("reference/dengue", *_SHOCKS),
    "spacetime-brazil": (_BRAZIL, *_SHOCKS),
}


def growth_job(name: str, shared: Path) -> Job:
    if name in SHARING:
        folder, terms, options = SHARING[name]
        words = (
            f"panel.csv.gz --exposure population --neighbors edges.csv --skip-incomplete {options}".split()
        )
        words += ["--join", str(shared / folder / "sites.csv")] * ("by=state" in terms)
        return job_from_files(shared / folder, [*words, "--formula", f"cases ~ {terms}"])
    if name in SPARSE:
        return sparse_job(name, shared)
    if name == "spacetime-tenth":
        return subset(growth_job("spacetime-dengue", shared), 25)
    if name == COUNTIES:
        return job_from_files(shared / "data" / "binary_usdm_counties", _COUNTY_FIT + _COUNTY_MAP)
    if name == TENTH:
        return subset(growth_job("gp-10000", shared), 1000)
    if name == NEAREST:
        dense = load_job("soil", shared)
        return job_of(dense.formula, dense.dataset, dense.model.family, "gp-nearest")
    return simulated_job(simulated_lattice("gamma", *LATTICES[name], seed=SIMULATION_SEED))


def table(records: Sequence[Record]) -> str:
    rows = [
        {
            "Case": case_name(record),
            "Model": record["model"],
            "Sites x periods": f"{record['sites']:,} x {record['periods']:,}",
            "Cores": str(record["workers"]),
            **costs(record),
        }
        for record in records
    ]
    by_case = {record["case"]: record for record in records}
    columns = {"Wall time": "wall_seconds", "Core time": "core_seconds", "Peak memory": "peak_bytes"}
    ratios = [
        {"Ten times the size": title}
        | {column: f"{figure(by_case[large][key] / by_case[small][key])}x" for column, key in columns.items()}
        for title, (small, large) in TENFOLD.items()
        if {small, large} <= by_case.keys()
    ]
    note = f"The error of `{NEAREST}` is against the exact posterior under the dense Gaussian process."
    return page(records, markdown(rows), markdown(ratios), note * (NEAREST in by_case))


def main(arguments: Sequence[str] | None = None) -> None:
    cases = [NEAREST, *LATTICES, TENTH, COUNTIES, *SHARING, "spacetime-tenth", *SPARSE]
    options = parser_for("growth", __doc__, cases).parse_args(arguments)
    for name in [] if options.table else options.cases:
        print(f"Measuring {name}", file=sys.stderr)
        job = growth_job(name, options.shared)
        record, summary = measure(job, Request("adaptive", options.seed, options.workers))
        if name == NEAREST:
            record |= reference_error(summary, "soil", options.shared)
        priors = "shared terms" if job.model.shares_terms else job.model.fields[0].spatial
        append(options.out, {"case": name, "model": f"{job.model.family}, {priors}"} | record)
    print(table(latest(options.out, "case")))


if __name__ == "__main__":
    run_command(main)
