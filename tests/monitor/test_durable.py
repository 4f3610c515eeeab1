import fcntl
import os
import sys
from collections import Counter

import pytest

import fho
from fho.runs import durable
from fho.workflows.monitor import record
from fho.workflows.monitor.session import run_monitor
from fho.workflows.monitor.settings import Settings
from tests.monitor.harness import MONOD, append, once, states


def hold(monkeypatch, times):
    """As on Windows, where each file stays open in another program for so many tries."""
    tries, replace = Counter(), os.replace

    def held(draft, path):
        tries[path.name] += 1
        if tries[path.name] % (times + 1):
            raise PermissionError(13, "Access is denied")
        replace(draft, path)

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(durable, "_PAUSES", [0] * len(durable._PAUSES))
    return tries


def test_a_file_that_is_held_for_a_moment_does_not_end_the_monitor(run, out, monkeypatch):
    tries = hold(monkeypatch, 3)
    assert once(run, out, "moving-horizon").rows == 11
    assert tries.keys() >= {"monitor.json", "states.csv", "summary.json", "report.html"}


def test_one_that_stays_held_leaves_the_record_whole(run, out, lines, monkeypatch):
    once(run, out)
    append(run, lines[11])
    with monkeypatch.context() as patch, pytest.raises(fho.InputError, match="Access is denied"):
        hold(patch, 10**6)
        once(run, out)
    assert len(states(out)) == 11 and once(run, out).rows == 12


def test_a_following_monitor_waits_for_a_spreadsheet_to_close(run, out, lines, monkeypatch):
    once(run, out)
    append(run, lines[11])
    told = []

    def write_end(*arguments):
        if len(told) < 2:
            raise PermissionError(13, "Access is denied")
        durable.write_end(*arguments)

    monkeypatch.setattr(record, "write_end", write_end)
    options = {"stopping": lambda: len(told) > 2, "tell": lambda status: told.append(status.alarms_now())}
    run_monitor(Settings.read(MONOD, run, "asymptotic"), out, **options)
    assert "states.csv cannot be written" in told[0][0] and not told[-1]
    assert states(out)["t"].tolist() == list(range(12))


@pytest.mark.parametrize("supported", [True, False])
def test_macos_is_asked_for_a_full_sync(supported, tmp_path, monkeypatch):
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if not supported:
            raise OSError(45, "Operation not supported")

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("plain"))
    durable.replace_file(tmp_path / "file", b"whole")
    assert calls == 2 * (["full"] if supported else ["full", "plain"])
