import random
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

import fho
from fho.runs.reader import read_run
from fho.runs.run import Request
from fho.workflows.monitor.alarm_panel import AlarmPanel
from fho.workflows.monitor.links import tables
from fho.workflows.monitor.links.intake import Intake
from fho.workflows.monitor.links.link_file import LinkFile
from fho.workflows.monitor.links.tables import AveragedColumn, Column, Reading
from tests.links.peers import START, at
from tests.monitor.test_one_rule import FED


class KilledError(BaseException):
    pass


@pytest.mark.parametrize("seconds", [None, 10])
@pytest.mark.parametrize("seed", range(5))
def test_killed_at_any_byte_and_sent_again_each_reading_counts_once(seed, seconds, tmp_path, monkeypatch):
    chance, path = random.Random(seed), tmp_path / "link.csv"
    sent = [Reading(START + timedelta(seconds=k), chance.choice([1.0, chance.gauss(5, 2)])) for k in range(200)]

    def write_end(path, content, length=None):
        killed = content and chance.random() < 0.3
        path.write_bytes(path.read_bytes()[:length] + content[: chance.randint(0, len(content)) if killed else None])
        if killed:
            raise KilledError

    monkeypatch.setattr(tables, "write_end", write_end)
    confirmed, column = 0, None
    while True:
        try:
            column = column or (AveragedColumn(path, "S", UTC, seconds) if seconds else Column(path, "S", UTC))
            end = confirmed + chance.randint(1, 25)
            column.add(sent[max(confirmed - chance.randint(0, 5), 0) : end])
            if (confirmed := end) >= len(sent):
                column.settle(final=True)
                break
        except KilledError:
            column = None
    expected = pd.DataFrame({"t": range(200), "S": [reading.value for reading in sent]})
    expected = expected.groupby(expected["t"] // (seconds or 1)).mean()
    run = read_run(tmp_path, Request({"S": ""}, "s", start=START))
    assert run.columns["S"].t == pytest.approx(expected["t"]) and run.columns["S"].values == pytest.approx(
        expected["S"]
    )
    assert not run.warnings


def intake(folder, formulation=FED, panel=None, **keys):
    peer = LinkFile.read({"mqtt": {"url": "mqtt://127.0.0.1", **keys}}).mqtt
    made = Intake(peer, folder, fho.load_formulation(formulation), panel or AlarmPanel())
    made.open()
    return made


def test_one_average_for_all_spares_inputs_and_volumes(tmp_path):
    taking = intake(tmp_path, read={name: name for name in ("S", "heat", "added")}, average=60)
    readings = [Reading(START + timedelta(seconds=k), k) for k in range(3)]
    taking.take(dict.fromkeys(taking.columns, readings), final=True)
    assert {name: len(column.table) for name, column in taking.columns.items()} == {"S": 1, "heat": 3, "added": 3}


def test_what_is_older_than_start_is_left_out_but_for_a_setting_that_still_holds(tmp_path):
    taking = intake(tmp_path, read={"S": "s", "heat": "heat"}, start=START)
    for _ in range(2):
        taking.take({"S": [Reading(at(-50), 3.0), Reading(at(1), 9.0)], "heat": [Reading(at(-70), 1.2)]})
    run = read_run(tmp_path, Request({"S": "", "heat": ""}))
    assert {name: (x.t.tolist(), x.values.tolist()) for name, x in run.columns.items()} == {
        "S": ([1], [9]),
        "heat": ([0], [1.2]),
    }


@pytest.mark.parametrize("year", [2000, 2023, 2092])
def test_one_stamp_from_a_faulty_clock_is_skipped(year, tmp_path):
    taking = intake(tmp_path, panel=(panel := AlarmPanel()), read={"S": "s"})
    taking.take({"S": [Reading(at(0), 9.0), Reading(at(1).replace(year=year), 8.0), Reading(at(24 * 30), 7.0)]})
    assert read_run(tmp_path, Request({"S": ""})).columns["S"].values.tolist() == [9, 7]
    assert [f"it is dated {year}-03-01" in note for note in panel.notes] == [True]


def test_a_setting_may_stand_for_years_before_it_changes(tmp_path):
    taking = intake(tmp_path, read={"heat": "heat"})
    taking.take({"heat": [Reading(at(-24 * 900), 1.0), Reading(datetime.now(UTC), 1.2)]})
    assert len(taking.columns["heat"].table) == 2


def test_a_source_that_sends_nothing_is_named_until_it_does(tmp_path, monkeypatch):
    monkeypatch.setattr("fho.workflows.monitor.links.intake.FIRST_READING", -1)
    taking = intake(tmp_path, panel=(panel := AlarmPanel()), read={"S": "reactor/s", "heat": "heat"})
    taking.take({"heat": [Reading(at(0), 1.0)]})
    assert ['check the topic "reactor/s"' in note for note in panel.notes] == [True]
    taking.take({"S": [Reading(at(0), 9.0)]})
    assert not panel.notes


@pytest.mark.parametrize("name", ["../up", "=1+1", 'a,"b"', "µ (1/h)", "CON"])
def test_a_column_may_have_any_name_beside_any_decimal_mark(name, tmp_path):
    taking = intake(tmp_path, read={name: "a", "other": "b"})
    taking.take({name: [Reading(at(0), 1.234)]})
    assert [path.parent for path in tmp_path.parent.glob(f"{tmp_path.name}/**/*.csv")] == [tmp_path]
    assert read_run(tmp_path, Request({name: ""}, decimal=",")).columns[name].values.tolist() == [1.234]
    assert len(intake(tmp_path, read={name: "a"}).columns[name].table) == 1


def test_another_table_of_that_name_is_left_alone(tmp_path):
    (tmp_path / "mqtt-S.csv").write_text("t,S\n1,2")
    with pytest.raises(fho.InputError, match="not written by this link"):
        intake(tmp_path, read={"S": "s"})
    assert (tmp_path / "mqtt-S.csv").read_text() == "t,S\n1,2"
