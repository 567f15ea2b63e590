"""The reader of the paper's file, on a small simulated file of the same layout."""

import csv

import numpy as np
import pandas as pd
import pytest

from twostage_stan.cases import load_case, usdm
from twostage_stan.errors import InputError

# A block of the south-west that holds GG14, a cell north of it, and one east of both studies.
CELLS = {
    f"{letters}{column}": (row, column)
    for row, letters in [(31, "FF"), (32, "GG")]
    for column in (14, 15, 16)
}
CELLS |= {"G21": (6, 21), "G22": (6, 22), "G90": (6, 90)}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    weeks = pd.date_range("2018-12-18", "2021-01-12", freq="7D").strftime("%Y%m%d").astype(int)
    rows = [
        (week, name, -124.75 + (column - 1) / 2, 49.75 - row / 2)
        for week in weeks
        for name, (row, column) in CELLS.items()
    ]
    table = pd.DataFrame(rows, columns=["time", "grid", "lon", "lat"], index=range(1, len(rows) + 1))
    table["drought"] = rng.choice(["0", "D0", "D1", "D2", "D3", "D4"], len(table))
    for name, mean in {"apcp": 10, "evp": 1, "pevap": 0.2, "soilm": 400, "tsoil": 285}.items():
        table[name] = rng.gamma(20, mean / 20, len(table))
    table["percFlow7day"] = np.nan
    return table


def written(table, folder):
    file = folder / "USDMDataAvg.csv"
    text = table.to_csv(quoting=csv.QUOTE_NONNUMERIC, na_rep="NA")
    file.write_text(text.replace('"NA"', "NA"))
    return file


def wide(table, column, sites):
    inside = table[table["time"].between(20190108, 20201229)]
    return inside.pivot(index="grid", columns="time", values=column).loc[list(sites)].to_numpy()


def test_soil_moisture_is_scaled_by_the_whole_file(table, tmp_path, monkeypatch):
    monkeypatch.setattr(usdm, "_BLOCK_BYTES", 4096)
    case = load_case("continuous", seed=0, data=written(table, tmp_path))
    panel = case.dataset.panel
    assert panel.sites == ("FF14", "FF15", "FF16", "GG15", "GG16")
    assert (panel.times[0], panel.times[-1], len(panel.times)) == ("2019-01-08", "2020-12-29", 104)
    assert (case.truth, case.dataset.simulated, case.dataset.space.metric) == (None, False, "euclidean")
    np.testing.assert_allclose(panel.y, wide(table, "soilm", panel.sites))
    for k, name in enumerate(["apcp", "pevap", "tsoil"], start=1):
        raw = wide(table, name, panel.sites)
        np.testing.assert_allclose(panel.x[..., k], (raw - table[name].mean()) / table[name].std(), atol=1e-9)
        np.testing.assert_allclose(case.frame()[name], raw.ravel())


def test_drought_is_d1_or_worse_with_the_fourth_root_of_rain(table, tmp_path):
    case = load_case("binary", seed=0, data=written(table, tmp_path))
    panel, root = case.dataset.panel, table["apcp"] ** 0.25
    assert set(panel.sites) == set(CELLS) - {"GG14", "G90"}
    assert panel.terms == ("Intercept", "apcp.tr", "soilm", "tsoil")
    np.testing.assert_array_equal(panel.y, ~np.isin(wide(table, "drought", panel.sites), ["0", "D0"]))
    expected = (wide(table, "apcp", panel.sites) ** 0.25 - root.mean()) / root.std()
    np.testing.assert_allclose(panel.x[..., 1], expected, atol=1e-9)
    assert len(case.dataset.space.edges) == 9


def test_a_missing_covariate_makes_a_missing_response(table, tmp_path):
    holed = table.assign(tsoil=table["tsoil"].mask((table["grid"] == "FF15") & (table["time"] == 20190115)))
    dataset = load_case("continuous", seed=0, data=written(holed, tmp_path)).dataset
    assert np.argwhere(~dataset.panel.observed).tolist() == [[1, 1]]
    assert any("tsoil" in notice for notice in dataset.notices)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda table: table.drop(columns="soilm"), "no column soilm"),
        (lambda table: table[table["time"] < 20190000], "no rows"),
        (lambda table: table[:0], "no rows"),
        (lambda table: table.assign(drought="D9"), "'D9'"),
        (lambda table: table.assign(tsoil="warm"), "damaged"),
    ],
)
def test_other_files_are_refused(table, tmp_path, damage, message):
    with pytest.raises(InputError, match=message):
        load_case("binary", seed=0, data=written(damage(table), tmp_path))


@pytest.mark.parametrize(
    ("name", "small", "message"),
    [("binary", False, "Cannot open"), ("count", False, "private"), ("binary", True, "--small")],
)
def test_impossible_requests_are_refused(tmp_path, name, small, message):
    with pytest.raises(InputError, match=message):
        load_case(name, seed=0, small=small, data=tmp_path / "absent.csv")
