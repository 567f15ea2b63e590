from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from tests.inputs.panels import assert_same, make_frame, noticed, read, refusal
from twostage_stan.inputs import describe

WEEKS = [date(2019, 1, 8) + timedelta(weeks=j) for j in range(60)]
MONTHS = pd.date_range("2019-01-01", periods=30, freq="MS")


def read_times(times, **options):
    return read(make_frame("ab", times), **options)


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: int(f"{day:%Y%m%d}"),
        lambda day: f"{day.month}/{day.day}/{day.year}",
        lambda day: f"{day.day}/{day.month}/{day:%y}",
        lambda day: f"{day.month}/{day.day}/{day.year} 12:00:00 AM",
        lambda day: f"{day.day}.{day.month}.{day.year}",
        lambda day: f"{day:%Y/%m/%d}",
        lambda day: f"{day:%d-%b-%y}",
        lambda day: f"{day:%B} {day.day}, {day.year}",
        lambda day: f"{day}T00:00:00{'-04:00' if 3 < day.month < 11 else '-05:00'}",
        lambda day: (day - date(1899, 12, 30)).days,
    ],
)
def test_dates_in_any_spelling(spell):
    found = read_times(map(spell, WEEKS))
    assert found.panel.times == tuple(map(str, WEEKS))
    assert_same(found, read_times(WEEKS))


@pytest.mark.parametrize(
    "times",
    [
        MONTHS,
        MONTHS + pd.offsets.MonthEnd(),
        MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"),
        MONTHS.to_period("M"),
        (2019 + np.arange(30) / 12).round(3),
        (MONTHS - pd.Timestamp("1899-12-30")).days,
        *(
            MONTHS.strftime(form)
            for form in ("%Y-%m", "%Y%m", "%YM%m", "%b %Y", "%m/%Y", "%d/%m/%Y", "%m/%d/%Y")
        ),
    ],
)
def test_months_of_unequal_length_are_regular(times):
    found = read_times(times)
    assert found.panel.times == tuple(MONTHS.strftime("%Y-%m"))
    assert found.panel.observed.all()


@pytest.mark.parametrize("form", ["%G-W%V", "%GW%V", "%G%V", "%G-%V"])
def test_years_of_53_weeks_are_regular(form):
    days = [date(2020, 11, 2) + timedelta(weeks=j) for j in range(70)]
    found = read_times([day.strftime(form) for day in days])
    assert found.panel.times == tuple(day.strftime("%G-W%V") for day in days)
    assert "2020-W53" in found.panel.times


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["2014-W51", "2014-W52", "2014-W53", "2015-W01"], "1 week"),  # epidemiological, not ISO
        (["2019-Q3", "2019-Q4", "2020-Q1"], "1 quarter"),
        (["8", "9", "10", "11"], "1"),
        (["2001-01-15", "2001-02-14", "2001-03-16"], "30 days"),
        (["-1", "0", "1"], "1"),
        (["1990", "1995", "2000"], "5"),
        (["2019-01-15", "2019-02-12", "2019-03-12", "2019-04-09"], "4 weeks"),
        (["2019-01-01T18:00:00", "2019-01-02T00:00:00", "2019-01-02T06:00:00"], "6 hours"),
    ],
)
def test_other_steps_keep_their_labels(times, step):
    found = read_times(times[::-1])
    assert found.panel.times == tuple(times)
    assert describe(found)[1].endswith(f"steps of {step}")


def test_day_and_month_order_is_asked_for_when_the_column_allows_both():
    times = ["1/2/2019", "1/3/2019", "1/4/2019"]
    assert "--time-format %d/%m/%Y or --time-format %m/%d/%Y" in refusal(make_frame("ab", times))
    assert read_times(times, time_format="%d/%m/%Y").panel.times == ("2019-02", "2019-03", "2019-04")
    assert read_times(times, time_format="%m/%d/%Y").panel.times[0] == "2019-01-02"
    assert noticed(read_times(MONTHS.strftime("%d/%m/%Y")), "--time-format")


def test_named_formats():
    assert noticed(read_times([43473, 43474]), "2019-01-09", "--time-format")
    assert read_times([43473, 43474], time_format="counter").panel.times == ("43473", "43474")
    assert read_times(["2019 wk 52", "2020 wk 01"], time_format="%G wk %V").panel.times[1] == "2019-12-30"
    assert "%Y" in refusal(make_frame(), time_format="%Y")


def test_an_absent_period_is_a_missing_response():
    frame = make_frame()
    found = read(frame[(frame.time != "2019-01-22") & (frame.index != 15)])
    expected = frame.y.to_numpy(float).reshape(6, 10).copy()
    expected[:, 2] = expected[1, 5] = np.nan
    np.testing.assert_array_equal(found.panel.y, expected)
    assert noticed(found, "2019-01-22")
    assert noticed(found, "7 site-periods")


@pytest.mark.parametrize(
    ("times", "slip", "cause"),
    [
        (WEEKS, "2019-01-09", "not equally spaced"),
        (WEEKS, "2019-02-30", "cannot read"),
        (WEEKS, "", "cannot read"),
        (WEEKS, "2091-01-02", "mistyped"),
        (WEEKS, "2029-01-02", "mistyped"),
        (pd.date_range("2019-01-01", periods=40).date, "9019-01-05", "2,556,702 periods"),
        (range(1, 11), "10000000000", "mistyped"),
        ([f"{day:%Y%m%d}" for day in WEEKS], "20190230", "cannot read"),
        (MONTHS.strftime("%Y-%m"), "2019-13", "cannot read"),
        (MONTHS.strftime("%Y%m"), "201913", "cannot read"),
        (MONTHS.strftime("%Y-%m-%d"), "2019-03-17", "not equally spaced"),
    ],
)
def test_a_mistyped_time_is_named(times, slip, cause):
    frame = make_frame(times=map(str, times))
    frame.loc[4, "time"] = slip
    message = refusal(frame)
    assert cause in message
    assert repr(slip) in message


def test_one_period_is_no_panel():
    assert "one period" in refusal(make_frame(times=[1]))
