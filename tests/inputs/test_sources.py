import numpy as np
import pandas as pd
import pytest

from tests.inputs.panels import GRAPH, QUEEN, assert_same, links, make_frame, make_map, noticed, read, refusal

FRAME = make_frame()
DATED = FRAME.assign(time=pd.to_datetime(FRAME.time))


def as_arrays():
    arrays = DATED.set_index(["site", "time"]).to_xarray()
    return arrays.assign_coords(site=arrays.site.values.astype(str))


@pytest.mark.parametrize(
    "frame",
    [
        DATED,
        DATED.set_index(["time", "site"]),
        DATED.assign(time=DATED.time.dt.date),
        DATED.assign(time=DATED.time.dt.tz_localize("Asia/Kolkata")),
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.astype(object),
        FRAME.astype(str),
        FRAME.astype({"site": "category", "time": "category"}),
    ],
)
def test_data_frames_of_any_types(frame):
    before = frame.copy()
    assert_same(read(frame), read(FRAME))
    pd.testing.assert_frame_equal(frame, before)


def test_numbers_among_texts_keep_their_value():
    frame = FRAME.assign(rain=FRAME.index + 1.125)
    mixed = frame.astype({"rain": object})
    mixed.loc[0, "rain"] = "1,125"
    assert_same(read(mixed, decimal=","), read(frame))


def test_parquet(tmp_path):
    DATED.to_parquet(tmp_path / "panel.parquet")
    assert_same(read(tmp_path / "panel.parquet"), read(FRAME))


def test_excel_with_a_title_and_other_sheets(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["simulated"]}).to_excel(book, sheet_name="About", index=False)
        DATED.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Weekly cases"
    assert_same(read(path), read(FRAME))
    with pd.ExcelWriter(path, mode="a") as book:
        make_frame(seed=1).to_excel(book, sheet_name="Revised", index=False)
    assert "--sheet" in refusal(path)
    assert "'Revised'" in refusal(path, sheet="revisd")
    assert_same(read(path, sheet="Revised"), read(make_frame(seed=1)))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_xarray_and_netcdf(tmp_path, engine):
    arrays = as_arrays().transpose("time", "site")
    arrays = arrays.assign(population=arrays.population.isel(time=0, drop=True), unused=("depth", [1.0, 2.0]))
    arrays.to_netcdf(tmp_path / "panel.nc", engine=engine)
    for source in (arrays, tmp_path / "panel.nc"):
        assert_same(read(source, exposure="population"), read(FRAME, exposure="population"))
    assert "Did you mean 'rain'" in refusal(arrays, "y ~ rian")
    assert noticed(read(arrays, "y ~ RAIN"), "'rain' was taken for 'RAIN'")


def test_a_grid_becomes_a_lattice_without_its_sea():
    grid = DATED.drop(columns="site").set_index(["time", "lat", "lon"]).to_xarray().astype(float)
    grid.y.loc[{"lon": 12, "lat": 50}] = np.nan
    found = read(grid, needs=GRAPH)
    assert found.panel.sites == ("10_50", "10_51", "11_50", "11_51", "12_51")
    assert found.panel.y[1].tolist() == FRAME.y[:10].tolist()
    assert len(found.space.edges) == 8
    assert found.space.metric == "great-circle"
    assert noticed(found, "1 grid cell")


def test_a_geodataframe_brings_its_own_map(tmp_path):
    frame = make_map().merge(FRAME)
    frame.to_parquet(tmp_path / "panel.parquet")
    frame.to_file(tmp_path / "panel.gpkg")
    for source in (frame, tmp_path / "panel.parquet", tmp_path / "panel.gpkg"):
        found = read(source, needs=GRAPH)
        assert links(found) == QUEEN
        assert_same(found, read(FRAME, needs=GRAPH, geometry=make_map()))


def test_other_objects_are_refused():
    assert "DataFrame" in refusal(np.zeros((3, 3)))
