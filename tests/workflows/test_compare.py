import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fho
from fho.cli import main
from fho.observers.estimator import Estimator, Fit, stack
from fho.workflows.compare import scoring
from fho.workflows.compare.ranking import rank
from fho.workflows.methods import METHODS

MONOD = Path(__file__).parents[2] / "formulations" / "monod.toml"
ASSAYED = {"measurements": {"X": {"sd": 0.1}}}

# Nothing happens in it, so the truth is A = 1000 and B = 2 throughout. B is not measured.
STILL = {
    "species": {"A": {"guess": 1}, "B": {"guess": 1}},
    "measurements": {"A": {"sd": 1}},
    "simulation": {"until": 4, "every": 1},
    "plant": {"species": {"A": {"value": 1000}, "B": {"value": 2}}},
}


class Fixed(Estimator):
    """Gives the same row at every time, so that its scores have closed forms."""

    row = {"A": 1000.0, "B": 2.5, "B_sd": 0.3}

    def reconstruct(self, evidence, times, progress):
        return stack(self.advance(evidence, t, t) for t in times)

    def advance(self, evidence, t, changed):
        return dict(self.row)

    def fit(self):
        return Fit()


class GoodAtUnmeasured(Fixed):
    row = {"A": 100.0, "B": 2.1, "B_sd": 0.01}


class Blind(Fixed):
    row = {"A": 1000.0, "B": np.nan}


class Unsuited(Fixed):
    def __init__(self, formulation, name):
        raise fho.InputError(f"{name} needs a gas.")


class Unconverged(Fixed):
    def fit(self):
        return Fit(converged=False, warnings=("Try other guesses.",))


class Fragile(Fixed):
    def advance(self, evidence, t, changed):
        if evidence.samples.values[0] < 1000:
            raise ZeroDivisionError("too low")
        return dict(self.row)


@pytest.fixture
def only(monkeypatch):
    def use(*classes):
        for name in list(METHODS):
            monkeypatch.delitem(METHODS, name)
        for method in classes:
            monkeypatch.setitem(METHODS, method.__name__, f"{__name__}:{method.__name__}")
        return STILL | {"estimator": {"method": classes[0].__name__}}

    saved = dict(METHODS)
    yield use
    monkeypatch.undo()
    METHODS.clear()
    METHODS.update(saved)  # in their first order


def test_scores_have_their_closed_forms(only):
    scores = fho.compare(only(Fixed, GoodAtUnmeasured)).scores
    assert list(scores)[:7] == ["method", "run", "variable", "rmse", "itae", "coverage", "seconds"]
    b = scores[scores["variable"] == "B"]
    assert b["rmse"].tolist() == pytest.approx([0.5, 0.1])
    assert b["itae"].tolist() == pytest.approx([0.5 * 4**2 / 2, 0.1 * 4**2 / 2])
    assert b["coverage"].tolist() == [1, 0]
    assert scores[scores["variable"] == "A"]["coverage"].isna().all()


def test_the_unmeasured_species_lead_the_ranking(only):
    study = fho.compare(only(Blind, Fixed, GoodAtUnmeasured))
    assert study.ranked_on == ("B",)
    assert study.ranking["method"].tolist() == ["GoodAtUnmeasured", "Fixed", "Blind"]
    assert study.ranking["score"][:2].tolist() == pytest.approx([0.05, 0.25])
    assert study.ranking["rank"].isna().tolist() == [False, False, True]
    assert "Blind" in study.warnings[0]
    assert "error bars of: GoodAtUnmeasured." in study.warnings[1]


def test_methods_that_tie_throughout_share_a_rank():
    errors = {"a": (0.2, 0.1), "b": (0.1, 0.3), "c": (0.1, 0.3), "d": (0.1, 0.4), "e": (np.nan, np.nan)}
    rows = [(method, "run", x, e, 1.0) for method, pair in errors.items() for x, e in zip("XY", pair, strict=True)]
    scores = pd.DataFrame(rows, columns=["method", "run", "variable", "relative_rmse", "scored"])
    ranking = rank(scores.assign(coverage=1.0, seconds=0.0, converged=True), [["X"], ["Y"]])[0]
    assert ranking.set_index("method")["rank"].to_dict() == {"b": 1, "c": 1, "d": 3, "a": 4, "e": None}


def ranks(errors):
    rows = [(method, k, "X", e, 1.0) for method, own in errors.items() for k, e in enumerate(own)]
    scores = pd.DataFrame(rows, columns=["method", "run", "variable", "relative_rmse", "scored"])
    table = rank(scores.assign(coverage=1.0, seconds=0.0, converged=True), [["X"]])[0]
    return table.set_index("method")["rank"].to_dict()


def test_a_difference_in_the_last_digits_is_a_tie():
    assert ranks({"a": [0.117180594], "b": [0.117180588], "c": [0.1175], "d": [0.13]}) == {
        "a": 1,
        "b": 1,
        "c": 1,
        "d": 4,
    }


def test_methods_tie_where_the_noise_of_the_study_hides_their_difference():
    """Of two equally good methods, each wins at the stated level. A small but steady lead always wins."""
    random, parted = np.random.default_rng(0), 0
    for _ in range(60):
        shared, first, second = random.lognormal(0, [[0.5], [0.2], [0.2]], (3, 12))
        parted += set(ranks({"a": shared * first, "b": shared * second}).values()) == {1, 2}
    assert parted <= 12  # 6 are expected
    assert ranks({"a": shared * 1.03, "b": shared}) == {"b": 1, "a": 2}


def test_the_ranking_is_the_same_in_other_units():
    def ranking(factor):
        t, rows = np.arange(3.0), []
        for method, errors in {"a": (0.3, 0.1), "b": (0.1, 0.2)}.items():
            for variable, size, error in zip("XY", (1, factor), errors, strict=True):
                metrics = scoring.score(scoring.Pairs(t, size + 0 * t, size * (1 + error) + 0 * t, t), 0.95)
                rows.append((method, "run", variable, 0.0, True, *metrics))
        scores = pd.DataFrame(rows, columns=["method", "run", "variable", "seconds", "converged", *scoring.METRICS])
        return rank(scores, [["X", "Y"]])[0].set_index("method")["score"].to_dict()

    assert list(ranking(1e9)) == ["b", "a"]
    assert ranking(1e9) == pytest.approx({"b": 0.15, "a": 0.2}) == ranking(1e-9)


def test_a_method_that_does_not_apply_is_listed_unless_it_was_named(only):
    formulation = only(Fixed, Unsuited)
    study = fho.compare(formulation)
    assert study.skipped == {"Unsuited": "Unsuited needs a gas."}
    assert set(study.scores["method"]) == {"Fixed"}
    with pytest.raises(fho.InputError, match="needs a gas"):
        fho.compare(formulation, methods="Fixed, Unsuited")


@pytest.mark.parametrize("replicates", [6, 18])
def test_failures_are_recorded_and_the_study_goes_on(only, replicates):
    formulation = only(Fragile, Unconverged, Fixed)
    study = fho.compare(formulation, replicates=replicates)
    low = [f"seed-{k}" for k in range(replicates) if fho.simulate(formulation, k).run["A"][0] < 1000]
    fragile, unconverged = (study.failures[study.failures["method"] == name] for name in ("Fragile", "Unconverged"))
    assert 0 < len(low) < replicates
    assert fragile["run"].tolist() == low
    assert set(fragile["reason"]) == {"ZeroDivisionError: too low"}
    assert unconverged["reason"].tolist() == ["did not converge. Try other guesses."] * replicates
    assert len(study.scores) == 3 * replicates * 2
    assert (study.scores["rmse"].isna() == ~study.scores["converged"]).all()
    assert study.ranking["method"].iloc[-1] == "Unconverged"
    assert list(study.trajectories) == ["seed-0"]


@pytest.mark.parametrize("online", [True, False])
def test_replicate_k_is_the_simulation_with_seed_plus_k(online):
    guessed = fho.load_formulation(MONOD, {"species": {"X": {"guess": 2}}})
    scores = fho.compare(guessed, methods=["asymptotic"], replicates=2, seed=5, online=online).scores
    truth, run = fho.simulate(MONOD, seed=6)  # the guess has no say in it
    states = fho.estimate(guessed, run, "asymptotic", online).states
    second = scores[scores["run"] == "seed-6"].set_index("variable")
    assert list(second.index) == ["S", "X", "growth", "growth_specific"]
    error = (states["X"] - truth["X"]).abs()
    assert second.loc["X", "rmse"] == pytest.approx(np.sqrt((error**2).mean()))
    assert second.loc["X", "itae"] == pytest.approx(np.trapezoid(truth["t"] * error, truth["t"]))
    assert second.loc["X", "coverage"] == pytest.approx((error <= 1.959964 * states["X_sd"]).mean())


def test_scores_do_not_depend_on_jobs():
    one, two = (fho.compare(MONOD, methods="asymptotic", replicates=4, jobs=jobs).scores for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.drop(columns="seconds"), two.drop(columns="seconds"), check_exact=True)


def test_real_runs_are_scored_on_what_is_held_out():
    formulation = fho.load_formulation(MONOD, {"measurements": {"OD": {"expression": "3 * X + 1", "sd": 0.2}}})
    run = fho.simulate(formulation).run
    (row,) = fho.compare(formulation, run, "asymptotic", hold_out="OD").scores.itertuples()
    states = fho.estimate(formulation, run, "asymptotic", online=True, hold_out="OD").states
    error = (3 * states["X"] + 1 - run["OD"]).abs()
    assert (row.run, row.variable) == ("run-1", "OD")
    assert row.rmse == pytest.approx(np.sqrt((error**2).mean()))
    assert row.coverage == pytest.approx((error <= 1.959964 * np.hypot(3 * states["X_sd"], 0.2)).mean())


def test_the_layout_of_the_real_files_does_not_hinder_a_simulation():
    formulation = fho.load_formulation(MONOD, {"data": {"time": "Timestamp", "where": {"ID": 11}}})
    assert fho.compare(formulation, methods="asymptotic").scores["rmse"].notna().all()


RUN = pd.DataFrame({"t": [0, 1, 2], "S": [12, 11, 10], "X": [np.nan] * 3})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"runs": RUN}, "--hold-out"),
        ({"runs": RUN, "hold_out": "X"}, "X has no samples"),
        ({"runs": RUN, "hold_out": "X", "replicates": 2}, "noise draws"),
        ({"runs": 3, "hold_out": "X"}, "path or a DataFrame"),
        ({"hold_out": "x"}, 'Did you mean "X"'),
        ({"methods": "asymptotik"}, 'Did you mean "asymptotic"'),
        ({"methods": ","}, "methods is empty"),
        ({"replicates": 0}, "replicates must"),
        ({"replicates": 10**9}, "replicates must"),
        ({"seed": -1}, "seed must"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(fho.InputError, match=message):
        fho.compare(fho.load_formulation(MONOD, ASSAYED), **{"methods": "asymptotic"} | arguments)


def command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["fho", "compare", *map(str, arguments)])
    with pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code


def test_the_command_writes_what_there_is_and_tells_failure_from_bad_input(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(METHODS, "unsuited", f"{__name__}:Unsuited")
    monkeypatch.setitem(METHODS, "fragile", f"{__name__}:Fragile")
    common = MONOD, "--out", tmp_path, "--methods"

    assert command(monkeypatch, *common, "asymptotic,fragile") == 1
    assert "fragile failed on seed-0" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "failures.csv")["method"].tolist() == ["fragile"]

    assert command(monkeypatch, *common, "asymptotic", "--offline", "--set", "species.X.guess=0.14") == 0
    assert "off-line estimates of X" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ranking.csv", "report.html", "scores.csv"]
    written = (tmp_path / "scores.csv").read_text()

    assert command(monkeypatch, *common, "unsuited") == 2
    assert "unsuited needs a gas" in capsys.readouterr().err
    assert (tmp_path / "scores.csv").read_text() == written
