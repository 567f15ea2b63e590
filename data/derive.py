"""Derive the case studies' geography from the npm package us-atlas.

npm pack us-atlas@3.0.1 && tar xzf us-atlas-3.0.1.tgz
python data/derive.py package/counties-10m.json
"""

import csv
import json
import sys
from pathlib import Path

import geopandas
import numpy as np
import shapely

from twostage_stan.cases.geography import CELL_DEGREES, in_southwest
from twostage_stan.cases.usdm import OVER_WATER

FOLDER = Path(__file__).parent
STATES = ("04", "06", "32", "35", "41", "49", "53")  # AZ, CA, NV, NM, OR, UT, WA
PAPER_SOUTHWEST_CELLS, PAPER_WESTERN_CELLS = 187, 1354


def write_counties(source: str) -> None:
    counties = geopandas.read_file(source, layer="counties")
    counties = counties[counties["id"].str[:2].isin(STATES)].sort_values("id")
    outlines = shapely.make_valid(counties.geometry.to_numpy(), method="structure", keep_collapsed=False)
    features = [
        f'{{"type":"Feature","properties":{json.dumps({"site": code, "name": name})},'
        f'"geometry":{shapely.to_geojson(shapely.set_precision(outline, 1e-3))}}}'
        for code, name, outline in zip(counties["id"], counties["name"], outlines, strict=True)
    ]
    text = '{"type":"FeatureCollection","features":[\n' + ",\n".join(features) + "\n]}\n"
    (FOLDER / "western_counties.geojson").write_text(text, encoding="utf-8")


def write_cells(source: str) -> None:
    """The paper's grid has its own coastline, so drop the wettest cells until the counts are its own."""
    nation = geopandas.read_file(source, layer="nation").geometry.make_valid().iloc[0]
    row, column = np.indices((50, 44)).reshape(2, -1)
    lon, lat = -124.75 + CELL_DEGREES * column, 49.75 - CELL_DEGREES * row
    names = np.array(
        [chr(ord("A") + r % 26) * (1 + r // 26) + str(c + 1) for r, c in zip(row, column, strict=True)]
    )
    squares = shapely.buffer(shapely.points(lon, lat), CELL_DEGREES / 2, cap_style="square")
    land = shapely.area(shapely.intersection(squares, shapely.clip_by_rect(nation, -126, 24, -102, 51)))
    usable = shapely.contains_xy(nation, lon, lat) & ~np.isin(names, OVER_WATER)
    southwest = in_southwest(lon, lat)
    kept: list[int] = []
    for region, count in (
        (southwest, PAPER_SOUTHWEST_CELLS),
        (~southwest, PAPER_WESTERN_CELLS - PAPER_SOUTHWEST_CELLS),
    ):
        candidates = np.flatnonzero(usable & region)
        kept.extend(candidates[np.argsort(-land[candidates], kind="stable")[:count]])
    with (FOLDER / "western_cells.csv").open("w", newline="") as file:
        rows = sorted(zip(names[kept], lon[kept], lat[kept], strict=True))
        csv.writer(file, lineterminator="\n").writerows([("site", "lon", "lat"), *rows])


if __name__ == "__main__":
    write_counties(sys.argv[1])
    write_cells(sys.argv[1])
