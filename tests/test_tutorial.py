"""The tutorial's files and commands are taken from its page, and must print what the page shows."""

import json
import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest

from fho.cli import main

PAGE = Path(__file__).parent.parent / "docs" / "tutorial.md"
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
DECIMAL = r"\d+\.\d+"


def assert_shown(excerpt, printed):
    """The same words, however they are spaced, and the same numbers to 1 %."""
    excerpt, printed = " ".join(excerpt.split()), " ".join(printed.split())
    found = re.search(f"({DECIMAL})".join(map(re.escape, re.split(DECIMAL, excerpt))), printed)
    assert found, f"{excerpt}\nis not in\n{printed}"
    assert list(map(float, found.groups())) == pytest.approx(list(map(float, re.findall(DECIMAL, excerpt))), rel=0.01)


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page, printed, commands = PAGE.read_text(encoding="utf-8"), "", []
    for language, title, content in BLOCK.findall(page):
        if title:
            Path(title).write_text(content, encoding="utf-8")
        elif language == "sh":
            monkeypatch.setattr(sys, "argv", shlex.split(content.replace("--port 8050", "--once")))
            with pytest.raises(SystemExit) as stop:
                main()
            printed = "".join(capsys.readouterr())
            assert stop.value.code == 0, printed
            commands.append(" ".join(sys.argv[:2]))
        else:
            for excerpt in content.split("…"):
                assert_shown(excerpt, printed)
    assert commands == ["fho check", "fho estimate"] * 2 + ["fho tune", "fho monitor"]
    now = pd.read_csv("record/states.csv").iloc[-1]
    assert f"{now['X']:.2f} ± {now['X_sd']:.2f} g/L" in page
    assert all(Path(report).is_file() for report in re.findall(r"`(\w+/report\.html)`", page))
    estimates = json.loads(Path("first/summary.json").read_text())["parameters"]
    for name, truth in {"mu_max": 0.42, "Y": 0.45}.items():
        assert estimates[name]["lower"] < truth < estimates[name]["upper"]
