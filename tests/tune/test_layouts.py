"""tuned.toml, however the user laid out their formulation."""

import tomllib

import pytest

import fho
from fho.workflows.tune.choices import with_numbers
from fho.workflows.tune.result import Tuning

REACTION = '[reactions.growth]\nstoichiometry = { X = 1 }\nrate = "mu * X"\n'
LAYOUTS = {
    "inline": """
[species]
X = 1  # ours
[parameters]
mu = { guess = 0.3 }  # theirs
[measurements]
X = { sd = 0.1 }
OD = { expression = "X", sd = 0.1 }
""",
    "sections": """
[species.X]
value = 1  # ours
[parameters.mu]
guess = 0.3
[measurements.X]
sd = 0.1
optional = false  # theirs
[measurements.OD]
expression = "X"
sd = 0.1
""",
    "dotted": """
species.X = 1  # ours
estimator.loss = "huber"
[parameters]
mu.guess = 0.3  # theirs
[measurements]
X.sd = 0.1
OD.expression = "X"
OD.sd = 0.1
""",
    "out of order": """
[measurements.X]
sd = 0.1
[species]
X = 1  # ours
[estimator.ipopt]
max_iter = 99
[measurements.OD]
expression = "X"
sd = 0.1
[parameters]
mu = { guess = 0.3, min = 0 }  # theirs
[estimator]
method = "ekf"
""",
}
NUMBERS = {
    ("species", "X", "drift"): 0.01,
    ("parameters", "mu", "guess"): 0.4,
    ("parameters", "mu", "sd"): 0.1,
    ("measurements", "X", "optional"): True,
    ("measurements", "OD", "lag"): 0.5,
    ("measurements", "OD", "bias", "sd"): 0.2,
    ("measurements", "OD", "bias", "time"): 2.0,
    ("estimator", "method"): "moving-horizon",
}
NOTES = "lets it wander", "guess was 0.3", "a prior", "time constant", "slow error", "how long"


@pytest.mark.parametrize("source", ["file", "file with CR LF", "dict"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_it_holds_the_numbers_and_a_comment_on_each(layout, source, tmp_path):
    text, path = LAYOUTS[layout] + REACTION, tmp_path / "given.toml"
    path.write_text(text, newline="\r\n" if "CR" in source else "\n")
    given = fho.load_formulation(tomllib.loads(text) if source == "dict" else path)
    tuned = fho.load_formulation(with_numbers(given.content, NUMBERS))
    Tuning(given, tuned, {"held_out": ["X"], "after": None}, {}, ()).save(tmp_path / "out", report=False)
    written = (tmp_path / "out" / "tuned.toml").read_text()
    assert tomllib.loads(written) == tuned.content
    assert [note for note in NOTES if note not in written] == []
    assert "value is new" not in written
    assert all("Tuned:" in line for line in written.splitlines() if "optional = " in line or "method = " in line)
    assert source == "dict" or ("# ours" in written and "# theirs" in written)
