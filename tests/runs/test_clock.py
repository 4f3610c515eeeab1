from datetime import UTC, datetime

import pytest

from fho.errors import InputError


def table(*stamps, column="S"):
    return f"when,{column}\n" + "".join(f"{stamp},1\n" for stamp in stamps)


@pytest.mark.parametrize(
    ("stamps", "data", "start"),
    [
        (["03/12/2020 10:00", "04/12/2020 10:00"], {}, datetime(2020, 12, 3, 10)),
        (["03/11/2020 10:00", "03/12/2020 10:00"], {}, datetime(2020, 3, 11, 10)),
        (["03/13/2020 10:00"], {}, datetime(2020, 3, 13, 10)),
        (["03.12.2020 10:00"], {}, datetime(2020, 12, 3, 10)),
        (["03.12.2020 10:00"], {"day_first": False}, datetime(2020, 3, 12, 10)),
        (["01/02/2020 10:00", "02/01/2020 10:00"], {"day_first": True}, datetime(2020, 1, 2, 10)),
    ],
)
def test_day_and_month(read, stamps, data, start):
    assert read(table(*stamps), **data).start == start


@pytest.mark.parametrize("start", [datetime(2020, 12, 3, 8), datetime(2020, 3, 12, 8)])
@pytest.mark.parametrize("stamp", ["03/12/2020 10:00", "03.12.2020 10:00"])
def test_start_settles_day_and_month(samples, start, stamp):
    assert samples(table(stamp), start=start) == [(2, 1)]


def test_another_table_or_the_header_settles_day_and_month(read):
    assert read("Date (DD/MM/YY),S\n03/12/20 10:00,1\n").start == datetime(2020, 12, 3, 10)
    run = read({"run.csv": table("03/12/2020 10:00"), "b.csv": table("2020-03-12 07:00", column="X")}, ["S", "X"])
    assert run.columns["S"].t.tolist() == [3]


def test_what_stays_ambiguous_is_refused(read):
    with pytest.raises(InputError, match=r'row 2, column when: "01/02/2020 10:00".*day_first'):
        read(table("01/02/2020 10:00", "02/01/2020 10:00"))


def test_one_ambiguous_day_has_times_but_no_start(read):
    run = read(table("01/02/2020 10:00", "01/02/2020 12:00"))
    assert (run.columns["S"].t.tolist(), run.start) == ([0, 2], None)


def test_one_date_the_other_way_round_is_refused(read):
    with pytest.raises(InputError, match=r'row 5.*"13/01/2020 10:00" is no date when read month first'):
        read(table("01/10/2020 10:00", "01/11/2020 10:00", "01/12/2020 10:00", "13/01/2020 10:00"))


def test_a_mistyped_year_is_warned_of(read):
    assert "between 2020-01-10 and 2021-01-11" in read(table("2020-01-10 10:00", "2021-01-11 10:00")).warnings[0]


@pytest.mark.parametrize(
    ("start", "t"),
    [(None, [0, 1, 2]), (datetime(2024, 3, 31), [1, 2, 3]), (datetime(2024, 3, 31, tzinfo=UTC), [0, 1, 2])],
)
def test_zone_offsets_across_a_change_to_summer_time(read, start, t):
    content = table("2024-03-31T01:00+01:00", "2024-03-31T03:00+0200", "2024-03-31T02:00Z")
    run = read(content, start=start)
    assert run.columns["S"].t.tolist() == read(content, start=run.start).columns["S"].t.tolist() == t


def test_clocks_that_are_assumed_to_agree_are_warned_of(read):
    files = {"a.csv": table("2024-03-01T01:00+01:00"), "b.csv": table("2024-03-01 03:00", column="X")}
    run = read(files, ["S", "X"])
    assert run.columns["X"].t.tolist() == [2]
    assert "UTC+01:00" in run.warnings[0]
    assert "set start" in read(files | {"b.csv": "t,X\n1,1\n"}, ["S", "X"]).warnings[0]
    assert "times of day" in read("time,S\n09:00,1\n11:00,2\n").warnings[0]


@pytest.mark.parametrize("unit", ["s", "min", "h", "d"])
def test_equal_instants_are_equal_floats(read, unit):
    files = {
        "a.csv": table("2024-03-01 00:04:06", column="A"),
        "b.csv": "t (s),B\n246,1\n",
        "c.csv": "t (min),C\n4.1,1\n",
        "d.csv": "t,D\n0:04:06,1\n",
    }
    run = read(files, "ABCD", start=datetime(2024, 3, 1), time_unit=unit)
    assert {series.t[0] for series in run.columns.values()} == {246 / {"s": 1, "min": 60, "h": 3600, "d": 86400}[unit]}


def test_the_start_is_the_earliest_stamp_of_the_rows_and_tables_used(read):
    files = {
        "a.csv": "ID,when,S\n1,2024-01-01 08:00,1\n2,2024-01-05 08:00,\n2,2024-01-05 09:00,1\n",
        "b.csv": table("2023-01-01 08:00", column="pH"),
    }
    assert read(files, where={"ID": 2}).start == datetime(2024, 1, 5, 8)


def test_a_named_time_column(samples, read):
    content = (
        "sampled,analysed,Age (min),S\n2024-01-01 08:00,2024-01-02 08:00,30,1\n2024-01-01 09:00,2024-01-02 10:00,90,2\n"
    )
    assert samples(content, time=("absent", "Age")) == [(0.5, 1), (1.5, 2)]
    assert samples(content, time=("analysed",)) == [(0, 1), (2, 2)]
    assert "time =" in read(content).warnings[0]
    with pytest.raises(InputError, match=r'data.time.*Did you mean "sampled"'):
        read(content, time=("sampeld",))
