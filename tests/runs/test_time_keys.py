"""Zones, the unit of bare numbers, and the part of the files that is used."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fho
from fho.errors import InputError
from fho.workflows.loading import load_case
from tests.runs.test_keys import GROWTH
from tests.runs.test_properties import seeded

CHANGES = [  # instants at which clocks changed
    ("Europe/Berlin", datetime(2025, 10, 26, 1, tzinfo=UTC)),
    ("Europe/Berlin", datetime(2025, 3, 30, 1, tzinfo=UTC)),
    ("Europe/London", datetime(2024, 10, 27, 1, tzinfo=UTC)),
    ("America/Chicago", datetime(2024, 11, 3, 7, tzinfo=UTC)),
    ("America/Los_Angeles", datetime(2024, 3, 10, 10, tzinfo=UTC)),
    ("Australia/Sydney", datetime(2025, 4, 5, 16, tzinfo=UTC)),
]


@seeded
@given(st.sampled_from(CHANGES), st.sampled_from([1, 7, 15, 30, 60]), st.integers(0, 59), st.booleans())
def test_a_log_across_a_change_of_the_clocks(read, change, step, late, backwards):
    (zone, instant), minutes = change, list(range(0, 600, step))
    moments = [(instant + timedelta(minutes=m + late - 300)).astimezone(ZoneInfo(zone)) for m in minutes]

    def run(pattern, **data):
        lines = [f"{moment:{pattern}},{m}\n" for moment, m in zip(moments, minutes, strict=True)]
        return read("time,S\n" + "".join(lines[::-1] if backwards else lines), time_unit="min", **data)

    for right in (run("%Y-%m-%d %H:%M", timezone=zone), run("%Y-%m-%d %H:%M %Z")):
        assert right.columns["S"].t.tolist() == right.columns["S"].values.tolist() == minutes
        assert (right.warnings, right.start) == ((), moments[0].astimezone(UTC))
    assert "timezone =" in run("%Y-%m-%d %H:%M").warnings[0]
    assert run("%Y-%m-%d %H:%M", timezone="UTC").warnings == ()


def test_doubts_about_a_zone(read):
    assert (
        "comes twice" in read("time,S\n2025-10-25 12:00,1\n2025-10-26 02:30,2\n", timezone="Europe/Berlin").warnings[0]
    )
    assert "does not exist" in read("time,S\n2025-03-30 02:30,2\n", timezone="Europe/Berlin").warnings[0]
    replicates = "time,S\n" + "".join(f"2025-10-26 0{hour}:00,1\n" * 2 for hour in range(6))
    assert read(replicates).warnings == ()


def test_timezone_puts_plain_stamps_and_start_beside_those_with_offsets(read):
    files = {"a.csv": "time,S\n2024-07-01T10:00Z,1\n", "b.csv": "time,X\n2024-07-01 13:00,1\n"}
    run = read(files, ["S", "X"], timezone="Europe/Berlin", start=datetime(2024, 7, 1, 11))
    assert ([series.t[0] for series in run.columns.values()], run.warnings) == ([1, 2], ())


def test_bare_numbers_that_would_make_a_long_run(read, samples):
    seconds = "time,S\n0,1\n72000,2\n"
    with pytest.raises(InputError, match=r'3,000 days.*time_unit = "s"'):
        read(seconds)
    assert samples(seconds, elapsed_unit="s") == samples(seconds.replace("time", "exp_time"), elapsed_unit="s")
    assert samples(seconds, elapsed_unit="s")[-1] == (20, 2)
    assert samples(seconds, elapsed_unit="h")[-1] == samples(seconds, time_unit="s")[-1] == (72000, 2)
    assert samples("time (min),S\n120,2\n", elapsed_unit="s") == [(2, 2)]
    assert (
        "time_unit" in read("time,S\n1440,1\n").warnings[0] and "time_unit" in read("t,S\n0,1\n72000,1\n").warnings[0]
    )
    assert read("time (h),S\n72000,1\n").warnings == read("t,S\n1440,1\n").warnings == ()


def test_a_process_that_is_as_slow_as_its_run_is_long_raises_no_doubt():
    table = pd.DataFrame({"time": [0, 72000], "X": 1})
    assert load_case(fho.load_formulation(GROWTH, {"parameters": {"mu": {"guess": 1e-4}}}), table).warnings == ()
    with pytest.raises(InputError, match="time_unit"):
        load_case(GROWTH, table)


def test_from_and_until_are_in_the_files_own_time(samples, read):
    minutes = "Time (min),S\n0,junk\n60,1\n120,2\n180,3\n240,junk\n"
    expected = [(0, 1), (1, 2), (2, 3)]
    assert samples(minutes, since=60, until=180) == samples(minutes, since="1 h", until="3 h") == expected
    assert samples(minutes.replace("0,junk\n", "0,5\n", 1), until=60) == [(0, 5), (1, 1)]
    stamps = "time,S\n" + "".join(f"03/04/2024 1{k}:00,{k}\n" for k in range(5))
    run = read(stamps, since=datetime(2024, 4, 3, 11), until=datetime(2024, 4, 3, 13))
    assert (run.columns["S"].values.tolist(), run.start, run.warnings) == ([1, 2, 3], datetime(2024, 4, 3, 11), ())
    assert samples(stamps, since=1, until=3) == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"since": datetime(2024, 1, 1)}, "only elapsed times"),
        ({"since": "2 h", "until": "1 h"}, "does not come after"),
        ({"since": 1}, 'different units. Name one, as in from = "1 h"'),
    ],
)
def test_a_window_that_cannot_be_placed(read, data, message):
    with pytest.raises(InputError, match=message):
        read({"a.csv": "t (min),S\n0,1\n", "b.csv": "t,X\n0,1\n"}, ["S", "X"], **data)
