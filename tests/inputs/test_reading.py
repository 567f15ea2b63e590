from dataclasses import replace

import numpy as np
import pytest

from tests.inputs.panels import (
    COORDS,
    GRAPH,
    QUEEN,
    ROOK,
    SITES,
    assert_same,
    links,
    make_frame,
    make_map,
    noticed,
    read,
)
from twostage_stan.errors import InputError
from twostage_stan.inputs import DataOptions, extend_dataset, load_dataset, replace_space, save_dataset

FRAME = make_frame().assign(soil=["clay", "sand", "loam", "sand"] * 15)
EARLY, LATE = FRAME[FRAME.time < "2019-03"], FRAME[FRAME.time >= "2019-03"]
RICH = "y ~ log(rain) + lag(temp, 3) + soil + harmonics(6) + time"
LON_LAT = ("lon", "lat")


@pytest.mark.parametrize("added", [LATE, FRAME], ids=["new rows", "the whole file"])
def test_later_periods_equal_one_reading_with_the_saved_scaling(tmp_path, added):
    options = {"needs": GRAPH, "neighbors": ROOK, "exposure": "population"}
    save_dataset(read(EARLY, RICH, **options), tmp_path)
    saved = load_dataset(tmp_path)
    assert_same(extend_dataset(saved, added), read(FRAME, RICH, scaling=saved.panel.scaling, **options))


def test_extending_twice_keeps_the_lags():
    saved = read(EARLY, RICH)
    stepwise = extend_dataset(extend_dataset(saved, LATE.iloc[::2]), LATE.iloc[1::2])
    assert_same(stepwise, extend_dataset(saved, LATE))


def test_a_forecast_needs_covariates_but_no_response():
    saved = read(EARLY, RICH, exposure="population")
    ahead = extend_dataset(saved, LATE.drop(columns="y"), require_response=False).panel
    whole = extend_dataset(saved, LATE).panel
    assert np.isnan(ahead.y[:, 8:]).all()
    np.testing.assert_array_equal(ahead.x, whole.x)
    np.testing.assert_array_equal(ahead.offset, whole.offset)
    with pytest.raises(InputError, match="no column 'y'"):
        extend_dataset(saved, LATE.drop(columns="y"))


@pytest.mark.parametrize(
    ("before", "after", "labels"),
    [
        (["2019-11-30", "2019-12-31"], ["2020-02-29"], ("2020-01", "2020-02")),
        (["2014-W51", "2014-W52"], ["2014-W53", "2015-W01"], ("2014-W53", "2015-W01")),
        (["2014-W52", "2014-W53"], ["2015-W01"], ("2015-W01",)),
        (["22/1/2019", "29/1/2019"], ["5/2/2019"], ("2019-02-05",)),
        (["2019-01-22", "2019-01-29"], ["2/5/2019"], ("2019-02-05",)),
        ([5, 10], [20], ("15", "20")),
    ],
)
def test_new_times_continue_the_saved_calendar(before, after, labels):
    assert extend_dataset(read(make_frame(times=before)), make_frame(times=after)).panel.times[2:] == labels


@pytest.mark.parametrize(
    ("added", "cause"),
    [
        (FRAME.assign(y=FRAME.y + 1), "changes the saved response"),
        (FRAME.assign(rain=FRAME.rain * 2), "changes the saved covariates"),
        (LATE.assign(soil="peat"), "never saw"),
        (LATE.replace("2019-03-12", "2019-03-13"), "does not continue"),
        (LATE.replace("2019-03-12", "2019-01-01"), "does not continue"),
        (LATE.replace("2019-03-12", "2819-03-12"), "mistyped"),
        (LATE.replace({"site": {"f": "g"}}).drop(columns=["lon", "lat"]), "does not have 'g'"),
    ],
)
def test_rows_that_do_not_fit_the_saved_run_are_refused(added, cause):
    with pytest.raises(InputError, match=cause):
        extend_dataset(read(EARLY, RICH, needs=GRAPH, neighbors=ROOK), added)


@pytest.mark.parametrize(
    ("needs", "first", "later", "whole"),
    [
        (COORDS, {"coords": LON_LAT}, {}, {"coords": LON_LAT}),
        (GRAPH, {"coords": LON_LAT, "contiguity": "rook"}, {}, {"coords": LON_LAT, "contiguity": "rook"}),
        (GRAPH, {"neighbors": ROOK[2:]}, {"neighbors": ROOK[:2]}, {"neighbors": ROOK}),
        (GRAPH, {"neighbors": ROOK[2:]}, {"neighbors": ROOK}, {"neighbors": ROOK}),
        (GRAPH, {"geometry": make_map()[1:]}, {"geometry": make_map()[:1]}, {"geometry": make_map()}),
    ],
)
def test_a_new_site_equals_one_reading(needs, first, later, whole):
    saved = read(FRAME[FRAME.site != "a"], needs=needs, **first)
    found = extend_dataset(saved, FRAME[FRAME.site == "a"], DataOptions(**later))
    assert_same(found, read(FRAME, needs=needs, scaling=saved.panel.scaling, **whole))


def test_a_list_of_locations_adds_sites_without_data():
    saved = read(FRAME[FRAME.site != "a"], RICH, needs=COORDS, coords=LON_LAT)
    found = extend_dataset(saved, FRAME[["site", "lon", "lat"]][:1], require_response=False)
    assert found.panel.sites == SITES
    assert found.space.coords[0].tolist() == [10, 51]
    assert not found.panel.observed[0].any()
    np.testing.assert_array_equal(found.panel.x[1:], saved.panel.x)


def test_a_dataset_built_from_arrays_can_be_extended_and_moved():
    options = {"needs": COORDS, "coords": LON_LAT, "exposure": "population"}
    saved = replace(read(EARLY[EARLY.site != "a"], **options), recipe={}, simulated=True)
    found = extend_dataset(saved, FRAME)
    assert_same(found, read(FRAME, scaling=saved.panel.scaling, **options))
    assert found.simulated
    moved = replace_space(found, DataOptions(), GRAPH)
    assert links(moved) == QUEEN
    assert_same(extend_dataset(moved, LATE), moved)


def test_a_graph_that_the_model_does_not_need_is_not_extended():
    saved = replace(read(FRAME, needs=GRAPH, geometry=make_map()), recipe={})
    spot = FRAME[["site", "lon", "lat"]][:1].assign(site="g", lon=10.3)
    found = extend_dataset(saved, spot, require_response=False, needs=COORDS)
    assert (found.space.edges, found.space.coords[-1].tolist()) == (None, [10.3, 51])


def test_another_space_on_the_same_sites():
    saved = read(FRAME, needs=GRAPH, geometry=make_map())
    assert_same(replace_space(saved, DataOptions(), GRAPH), saved)
    assert links(replace_space(saved, DataOptions(contiguity="rook"), GRAPH)) == ROOK
    wider = replace_space(saved, DataOptions(neighbors=[*ROOK, ("f", "g")]), GRAPH)
    assert (links(wider), wider.space.shapes) == (ROOK, saved.space.shapes)
    assert noticed(wider, "'g'")
    assert replace_space(saved, DataOptions(distance="euclidean"), COORDS).space.metric == "euclidean"


def test_coordinates_for_a_run_that_had_none():
    saved = read(FRAME, needs=GRAPH, neighbors=ROOK)
    for options in (DataOptions(), DataOptions(coords=LON_LAT)):
        with pytest.raises(InputError, match="--geometry"):
            replace_space(saved, options, COORDS)
    found = replace_space(saved, DataOptions(geometry=FRAME, coords=LON_LAT), COORDS)
    assert found.space.coords.tolist() == FRAME[["lon", "lat"]][::10].to_numpy().tolist()


def test_later_rows_cannot_bring_an_exposure_that_the_fit_lacked():
    with pytest.raises(InputError, match="without an exposure"):
        extend_dataset(read(EARLY), LATE, DataOptions(exposure="population"))


@pytest.mark.parametrize("option", [{"scaling": "off"}, {"levels": "a,b"}, {"distance": "euclidean"}])
def test_later_rows_cannot_change_what_the_first_reading_settled(option):
    with pytest.raises(InputError, match=f"keep the saved run's {next(iter(option))}"):
        extend_dataset(read(EARLY), LATE, DataOptions(**option))


def test_later_rows_may_have_the_default_column_names():
    saved = read(EARLY.rename(columns={"site": "county", "time": "week"}), site="county", time="week")
    found = extend_dataset(saved, LATE, DataOptions(site="site", time="time"))
    assert_same(found, extend_dataset(read(EARLY), LATE))
    assert noticed(found, "'site'", "'county'")


def test_rook_neighbours_stay_until_queen_is_asked_for():
    saved = read(FRAME, needs=GRAPH, geometry=make_map(), contiguity="rook")
    assert links(replace_space(saved, DataOptions(geometry=make_map()), GRAPH)) == ROOK
    assert links(replace_space(saved, DataOptions(snap=0.01), GRAPH)) == ROOK
    assert links(replace_space(saved, DataOptions(contiguity="queen"), GRAPH)) == QUEEN
