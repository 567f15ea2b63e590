"""How to read a panel and its map: keyword arguments of `fit` and, with hyphens, its flags.

Each field's metadata has `help`, and one of `type`, `choices` or `flag`. It may add `nargs` and `metavar`.
"""

# ruff: noqa: RUF009 (option returns a dataclass field)

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from math import inf
from numbers import Integral, Real
from os import PathLike
from typing import Any

from twostage_stan.errors import InputError


def option(default: Any, help: str, **form: Any) -> Any:
    if not form.keys() & {"choices", "flag"}:
        form.setdefault("type", str)
    return field(default=default, metadata={"help": help, **form})


@dataclass(frozen=True)
class DataOptions:
    site: str = option("site", "Column of site ids.", metavar="COLUMN")
    time: str = option("time", "Column of dates or period numbers.", metavar="COLUMN")
    exposure: str | None = option(None, "Column of exposures, such as population.", metavar="COLUMN")
    trials: str | None = option(None, "Column of numbers of trials (binomial).", metavar="COLUMN")
    levels: Sequence[str] | None = option(
        None, "Levels of an ordinal response, lowest first, with commas between.", metavar="A,B,C"
    )
    time_format: str | None = option(
        None, "How times are written: a pattern such as %d/%m/%Y, 'counter' or 'excel'.", metavar="FORMAT"
    )
    scaling: str | bool | PathLike[str] | Mapping[str, Sequence[float]] = option(
        "on", "Standardise covariates: on, off, or a JSON file of term: [mean, sd].", metavar="on|off|FILE"
    )
    skip_incomplete: bool = option(
        False, "Treat rows with a missing covariate or an unusable exposure as missing.", flag=True
    )
    neighbors: Any = option(
        None, "Neighbour file: edge list, labelled matrix, GAL, GWT, INLA or WinBUGS.", metavar="FILE"
    )
    graph_ids: Any = option(
        None,
        "For a graph of row numbers: a file of site ids in row order, or the panel's column of row numbers.",
        metavar="FILE|COLUMN",
    )
    geometry: Any = option(
        None, "Map of the sites: polygons, points, or a table with the --coords columns.", metavar="FILE"
    )
    geometry_id: str | None = option(
        None, "The map's column of site ids, or 'row' if they are its row numbers from 1.", metavar="COLUMN"
    )
    coords: Sequence[str] | None = option(
        None, "Columns of longitude and latitude, or of x and y.", nargs=2, metavar="X Y"
    )
    distance: str | None = option(
        None,
        "Distance between sites. Great-circle for longitude and latitude, unless given.",
        choices=("great-circle", "euclidean"),
    )
    contiguity: str | None = option(
        None,
        "Neighbours share a point (queen) or a side (rook). A fit's default is queen.",
        choices=("queen", "rook"),
    )
    nearest: int | None = option(None, "Link each site to its K nearest.", type=int, metavar="K")
    snap: float = option(
        0.0, "Polygons this close, in the map's units, count as touching.", type=float, metavar="DISTANCE"
    )
    islands: str | None = option(
        None,
        "Sites with no neighbour: link each to its nearest site, or keep it even if an edge list omits it.",
        choices=("keep", "link"),
    )
    sheet: str | None = option(None, "Sheet of an Excel panel.", metavar="NAME")
    encoding: str | None = option(None, "Encoding of text files that are not Unicode.", metavar="NAME")
    decimal: str | None = option(None, "Decimal mark, where the file leaves it open.", choices=(".", ","))

    def __post_init__(self) -> None:
        for spec in fields(self):
            value, choices = getattr(self, spec.name), spec.metadata.get("choices")
            if choices and value != spec.default and value not in choices:
                raise InputError(f"--{spec.name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
        if self.coords is not None:
            if isinstance(self.coords, str) or len(self.coords) != 2 or len(set(self.coords)) != 2:
                raise InputError("--coords takes the names of two different columns, such as lon lat.")
            object.__setattr__(self, "coords", tuple(self.coords))
        if self.levels is not None:
            levels = self.levels.split(",") if isinstance(self.levels, str) else self.levels
            object.__setattr__(self, "levels", tuple(str(level).strip() for level in levels))
        if self.nearest is not None and not (isinstance(self.nearest, Integral) and self.nearest >= 1):
            raise InputError(f"--nearest must be a whole number of 1 or more, not {self.nearest!r}.")
        if not (isinstance(self.snap, Real) and 0 <= self.snap < inf):
            raise InputError(f"--snap must be a distance of 0 or more, not {self.snap!r}.")
        if self.nearest is not None and self.neighbors is not None:
            raise InputError("--neighbors and --nearest each define the graph. Give one of them.")


SETTLED = ("levels", "scaling", "distance")  # by the first reading, for all further rows
READING = tuple(spec.name for spec in fields(DataOptions) if spec.name not in SETTLED)
