"""The options that the timing commands share."""

import argparse
import sys
from collections.abc import Callable, Collection
from pathlib import Path

from benchmarks.panels import SHARED
from twostage_stan.errors import TwoStageError


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of 1 or more, not {text!r}")
    return int(text)


def parser_for(name: str, description: str | None, cases: Collection[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
    add = parser.add_argument
    add("--cases", nargs="+", choices=list(cases), default=list(cases))
    add("--out", type=Path, default=Path("runs", f"{name}.jsonl"), help="measurements are added to this file")
    add("--table", action="store_true", help="measure nothing: print the table of what is in --out")
    add("--workers", type=positive, help="cores for the two-stage methods (default: all)")
    add("--seed", type=positive, default=1, help="of the samplers; the simulated panels do not change")
    add("--shared", type=Path, default=SHARED, help="the folder of real panels (default: ../shared)")
    return parser


def run_command(main: Callable[[], None]) -> None:
    try:
        main()
    except TwoStageError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
