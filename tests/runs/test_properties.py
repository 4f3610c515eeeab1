from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fho.errors import InputError
from fho.runs.follow import Follower
from fho.runs.reader import read_run
from fho.runs.run import Request

seeded = settings(derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
floats = st.floats(allow_nan=False, allow_infinity=False)
rows = st.lists(st.tuples(st.floats(-1e4, 1e4), floats), min_size=1, max_size=8)


@seeded
@given(
    rows,
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_a_csv_from_pandas_gives_the_floats_of_its_frame(samples, rows, marks, encoding, end, index):
    frame = pd.DataFrame(rows, columns=["t", "S"]).assign(note='µ, "a";\nb')
    text = frame.to_csv(sep=marks[0], decimal=marks[1], lineterminator=end, index=index)
    series = read_run(frame, Request({"S": ""})).columns["S"]
    expected = sorted(rows, key=lambda row: row[0])
    assert samples(text.encode(encoding), decimal="," if marks[1] == "," else None) == expected
    assert list(zip(series.t, series.values, strict=True)) == expected


@seeded
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    st.lists(st.integers(0, 15 * 86400), min_size=1, max_size=6),
    st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d.%m.%y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]),
    st.booleans(),
)
def test_stamps_are_read_right_or_refused(samples, start, seconds, pattern, stated):
    start, seconds = start.replace(microsecond=0), [0, *sorted(seconds)]
    text = "when,S\n" + "".join(f"{start + timedelta(seconds=s):{pattern}},1\n" for s in seconds)
    try:
        found = samples(text, start=start if stated else None, time_unit="s")
    except InputError as error:
        assert "day_first" in str(error) and not stated
    else:
        assert found == [(s, 1) for s in seconds]


PIECES = [
    "t",
    "S",
    "T",
    "Date",
    "(h)",
    "ID",
    "1",
    "0.5",
    "1,234",
    "<",
    "-",
    "e9",
    "NA",
    "24.11.2020",
    "01/02/24",
    "10:06",
]
PIECES += [
    "2024-01-05T",
    "PM",
    "+01:00",
    "99999 days ",
    "#",
    " ",
    '"',
    ",",
    ",",
    ";",
    "\t",
    "\n",
    "\n",
    "\r",
    "\0",
    "İ",
    "１",
]
soup = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
headed = st.tuples(st.sampled_from(["", "t,S\n", "Date;Time;S\n", "ID,time,S,S\n", "t S\n"]), soup).map("".join)


@settings(seeded, max_examples=400)
@given(
    st.binary(max_size=60) | st.builds(str.encode, headed, st.sampled_from(["utf-8", "utf-16"])),
    st.sampled_from([{}, {"where": {"ID": 1}}, {"time": ("Date",)}, {"start": datetime(2024, 1, 2)}]),
)
def test_any_bytes_give_a_sound_run_or_an_input_error(read, tmp_path, content, data):
    runs = []
    with suppress(InputError):
        runs.append(read(content, **data))
    runs.append(Follower(tmp_path / "run.csv", Request({"S": ""}, **data)).poll())
    for run in runs:
        series = run.columns["S"]
        assert np.isfinite([series.t, series.values, series.spread]).all()
        assert (np.diff(series.t) >= 0).all()
