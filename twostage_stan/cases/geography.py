"""The maps of the case studies: western US counties, and cells of half a degree."""

import csv
import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twostage_stan.bundled import bundled
from twostage_stan.inputs.dataset import Metric, Space

CELL_DEGREES = 0.5
LON_LAT = "EPSG:4326"


def in_southwest(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The region of the paper's soil moisture study."""
    return (lon < -112) & (lat > 31) & (lat < 38)


def in_west(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The region of the paper's drought study."""
    return lon < -103


def counties(states: Sequence[str] = ()) -> tuple[tuple[str, ...], Space]:
    """The counties of the states with these FIPS codes, or of all seven, with queen neighbours."""
    import shapely
    from shapely.geometry import shape

    features = json.loads((bundled("data") / "western_counties.geojson").read_bytes())["features"]
    outlines = {
        feature["properties"]["site"]: shape(feature["geometry"])
        for feature in features
        if not states or feature["properties"]["site"][:2] in states
    }
    shapes = np.array(list(outlines.values()))
    touching = shapely.STRtree(shapes).query(shapes, predicate="intersects").T
    return tuple(outlines), Space(
        edges=np.unique(touching[touching[:, 0] < touching[:, 1]], axis=0),
        coords=shapely.get_coordinates(shapely.centroid(shapes)),
        metric="great-circle",
        shapes=tuple(shapely.to_wkb(shapes)),
        crs=LON_LAT,
        unit="degrees",
    )


def western_cells() -> tuple[np.ndarray, np.ndarray]:
    """Names, and longitude and latitude."""
    with (bundled("data") / "western_cells.csv").open(newline="") as file:
        rows = np.array(list(csv.reader(file))[1:])
    return rows[:, 0], rows[:, 1:].astype(float)


def lattice(coords: np.ndarray, step: float, metric: Metric, crs: str | None) -> Space:
    """Square cells around these centres, with queen neighbours."""
    import shapely
    from scipy.spatial import KDTree

    pairs = KDTree(coords).query_pairs(1.5 * step, output_type="ndarray")
    squares = shapely.box(*(coords - step / 2).T, *(coords + step / 2).T)
    space = Space(np.unique(pairs, axis=0), coords, metric, tuple(shapely.to_wkb(squares)), crs)
    return replace(space, unit="degrees") if crs == LON_LAT else space
