import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import fho
from fho.cli import main
from fho.process.overlays import parse_setting

ROOT = Path(__file__).parents[2]
MONOD, MONOD_RUN = ROOT / "formulations" / "monod.toml", ROOT / "data" / "monod" / "run.csv"
T = np.linspace(0, 5, 11)


def decay(rate, **parameters):
    return {
        "species": {"S": 10},
        "parameters": parameters,
        "reactions": {"decay": {"stoichiometry": {"S": -1}, "rate": rate}},
        "measurements": {"S": {"sd": 0.1}},
    }


DECAY_RUN = pd.DataFrame({"t": T, "S": 10 * np.exp(-0.6 * T)})
DECAY_SD = 0.1 / np.linalg.norm(10 * T * np.exp(-0.6 * T))  # of the rate constant


def monod(*settings):
    return fho.load_formulation(MONOD, *map(parse_setting, settings))


def prose(check):
    return " ".join(str(check).split())


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fho", "check", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return subprocess.CompletedProcess(sys.argv, stop.value.code, *capsys.readouterr())

    return run


@pytest.mark.parametrize(("rate", "formula"), [("a * b * S", "a·b"), ("a / b * S", "a/b"), ("(a + b) * S", "a + b")])
def test_two_parameters_that_appear_only_together(rate, formula):
    found = fho.check(decay(rate, a={"guess": 1}, b={"guess": 1}), DECAY_RUN)
    (group,) = found.ambiguities
    (fixed,) = group.combinations
    assert (group.unknowns, group.exact, group.settled, group.remedy) == (("a", "b"), True, False, None)
    assert (fixed.formula, fixed.everywhere) == (formula, True)
    assert (fixed.value, fixed.sd) == pytest.approx((0.6, DECAY_SD), rel=2e-3)
    assert found.problems == ("Neither samples nor priors determine a, b.",)
    assert f"The samples fix {formula} = 0.6" in prose(found)


def test_a_combination_that_is_no_product_or_sum_is_called_local():
    found = fho.check(decay("(a + exp(b)) * S", a={"guess": 0.3}, b={"guess": -1}), DECAY_RUN)
    assert not found.ambiguities[0].combinations[0].everywhere
    assert "Near these values" in prose(found)


def test_where_only_a_prior_fixes_one():
    found = fho.check(decay("a * b * S", a={"guess": 2, "sd": 0.2}, b={"guess": 1}), DECAY_RUN)
    assert (found.ambiguities[0].priors, found.ambiguities[0].settled, found.problems) == (("a",), True, ())
    assert found.unknowns["a"].sample_sd == np.inf
    assert found.unknowns["a"].sd == pytest.approx(0.2, rel=1e-3)
    assert found.unknowns["b"].sd == pytest.approx(0.3 * np.hypot(0.1, DECAY_SD / 0.6), rel=2e-3)
    assert "Only the prior of a fixes the rest." in prose(found)


def test_separate_groups_stay_apart():
    guess = {"guess": 1}
    formulation = decay("a * b * S", a=guess, b=guess, gain=guess, idle=guess)
    formulation["species"]["S"] = {"guess": 8}
    formulation["measurements"]["S"]["expression"] = "gain * S"
    found = fho.check(formulation, DECAY_RUN)
    named = {group.unknowns: ([c.formula for c in group.combinations], group.remedy) for group in found.ambiguities}
    assert named == {
        ("S(0)", "gain"): (["S(0)·gain"], "S directly"),
        ("a", "b"): (["a·b"], None),
        ("idle",): ([], None),
    }
    assert "idle appears in no balance and in no measurement." in found.diagnostics


def test_a_yield_that_only_measuring_the_biomass_fixes():
    formulation = monod(
        "reactions.growth.stoichiometry={S='-1 / Y', P=1}",
        "species.P=0",
        "reactions.growth.stoichiometry.P=2 / Y",
        "parameters.Y={guess=0.3, min=0.01}",
    )
    found = fho.check(formulation, MONOD_RUN)
    (group,) = found.ambiguities
    assert (group.unknowns, group.combinations[0].formula, group.remedy) == (("X(0)", "Y"), "X(0)/Y", "X")
    assert found.advice[0].measurement == "X"
    assert "Y" in found.advice[0].sds


def test_sds_and_advice_agree_with_finite_differences():
    run = pd.read_csv(MONOD_RUN)
    found = fho.check(monod("parameters.Km.guess=10"), run)
    values = np.array([unknown.value for unknown in found.unknowns.values()])

    def states(p, t):
        def change(t, x):
            growth = p[2] * x[0] / (p[3] + x[0]) * x[1]
            return [-5 * growth + 0.015 * t * (20 - x[0]), growth - 0.015 * t * x[1]]

        return solve_ivp(change, (0, 20), p[:2], t_eval=t, rtol=1e-10, atol=1e-12).y

    def information(state, t, sd):
        steps = np.diag(1e-5 * values)
        slopes = np.array([(states(values + h, t) - states(values - h, t))[state] / (2 * h.sum()) / sd for h in steps])
        return slopes @ slopes.T

    def sds(matrix):
        return dict(zip(found.unknowns, np.sqrt(np.linalg.inv(matrix).diagonal()), strict=True))

    samples, prior, t = information(0, run["t"], 0.5), np.diag([0, 1, 0, 0]), np.linspace(0, 20, 10)
    biomass = states(values, t)[1]
    assay = information(1, t, np.hypot(0.05 * biomass, 0.01 * biomass.max()))
    assert {name: x.sample_sd for name, x in found.unknowns.items()} == pytest.approx(sds(samples), rel=0.01)
    assert {name: x.sd for name, x in found.unknowns.items()} == pytest.approx(sds(samples + prior), rel=0.01)
    best, expected = found.advice[0], sds(samples + prior + assay)
    assert best.measurement == "X"
    assert best.sds == pytest.approx({name: expected[name] for name in best.sds}, rel=0.01)
    (group,) = found.ambiguities
    assert not group.exact
    assert {"mu_max", "Km"} <= set(group.unknowns)
    assert group.priors == ()


def test_drift_widens_the_sd_as_the_closed_form_says():
    formulation = decay("q", q={"guess": 1, "drift": 0.2})
    found = fho.check(formulation, pd.DataFrame({"t": T, "S": 10 - T}))
    early, late = np.minimum.outer(T, T), np.maximum.outer(T, T)
    covariance = 0.2**2 * early**2 * (3 * late - early) / 6 + 0.1**2 * np.eye(len(T))  # an integrated random walk
    assert found.unknowns["q(0)"].sample_sd == pytest.approx((T @ np.linalg.solve(covariance, T)) ** -0.5, rel=1e-3)


def test_equations_methods_and_the_simulation_standing_in_for_a_run():
    found = fho.check(MONOD)
    assert found.samples == {"S": 21}
    assert found.balances == (
        "dS/dt = −5·growth − D·S + 20·D",
        "dX/dt = growth − D·X",
        "growth = mu_max * S / (Km + S) * X",
        "D = 0.015 * t",
    )
    assert found.invariants == ("Z_X = X + 0.2 S",)
    assert (found.converged, found.ambiguities, found.problems, found.hazards, found.refused) == (True, (), (), (), {})
    assert "Degrees of freedom: 3, for 3 unknowns." in found.diagnostics[0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.converged = False


def test_flows_gases_and_jumps_are_written_out():
    formulation = {
        "species": {"S": 1, "C": 0},
        "reactions": {"use": {"stoichiometry": {"S": "-1 - t", "CO2": 2}}},
        "reactor": {"volume": 1, "outflow": 0.1, "withdrawn": "taken", "gases": ["CO2"]},
        "feeds": {"main": {"flow": 0.2, "end": 3, "composition": {"S": 50}}, "shot": {"bolus": "added"}},
        "exchange": {"C": "3 * (1 - C)"},
    }
    assert fho.check(formulation).balances == (
        "dS/dt = (-1 - t)·use − D·S + 50·flow(main)/V",
        "dC/dt = −D·C + (3 * (1 - C))",
        "dV/dt = flow(main) − (0.1)",
        "CO2 = 2·use",
        "use: no rate is given",
        "D = flow(main)/V",
        "flow(main) = 0.2, until t = 3",
        'At each volume v in "taken": V → V − v',
        'At each volume v in "added": V → V + v, all species are diluted',
    )


def test_a_missing_rate_leaves_the_methods_without_kinetics():
    formulation = monod().content
    del formulation["reactions"]["growth"]["rate"]
    found = fho.check(formulation, MONOD_RUN)
    assert {"asymptotic", "obe"} <= set(found.methods)
    assert "reactions.growth.rate is missing" in found.refused["full-horizon"]
    assert found.problems == (found.refused["full-horizon"],)
    assert (found.converged, found.invariants) == (None, ("Z_X = X + 0.2 S",))


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("k * log(S - 11)", 'reactions.decay.rate = "k * log(S - 11)" takes the log of a negative number at t = 0,'),
        ("k / (S - 10)", "divides by zero at t = 0, where S = 10, k = 1."),
        ("k * S / zero", "divides by zero at t = 0, where S = 10, k = 1, zero = 0."),
        ("k * sqrt(2 - t)", "takes a root of a negative number at t = 2,"),
        ("k * sqrt(10 - S)", "has no finite slope at t = 0"),
        ("-k * S**2", "cannot be integrated past t = 0.1, where S ="),  # S = 10 / (1 − 10 t)
    ],
)
def test_the_cause_of_a_failed_solve_is_named(rate, cause):
    found = fho.check(decay(rate, k={"guess": 1, "min": 0.9, "max": 1.1}, zero=0), DECAY_RUN)
    assert found.converged is False
    assert cause in " ".join(found.problems)
    assert found.balances


def test_a_fault_is_laid_at_the_definition_and_not_at_what_reads_it():
    formulation = decay("q * S") | {"definitions": {"q": "2 * r", "r": "log(S - 11)"}}
    found = fho.check(formulation)
    assert found.problems[0].startswith('At the guesses, definitions.r = "log(S - 11)" takes the log')
    assert [hazard.partition(":")[0] for hazard in found.hazards] == ["definitions.r"]


def test_an_outflow_that_empties_the_reactor():
    found = fho.check(decay("k * S", k={"guess": 1}) | {"reactor": {"volume": 2, "outflow": 0.5}}, DECAY_RUN)
    assert "the reactor runs empty at t = 4." in found.problems[0]


def test_a_failed_simulation_is_traced_to_the_plant():
    found = fho.check(monod("plant.reactions.growth.rate=sqrt(3 - t)"))
    assert found.converged is False
    assert found.problems[1].startswith("With the [plant], reactions.growth.rate")


def test_bounds_and_hazards_bear_the_users_names():
    found = fho.check(decay("μ * S / (K + 1)", μ={"guess": 0.1, "max": 0.2}, K={"guess": 1, "sd": 0.01}), DECAY_RUN)
    assert "μ is at its bound, max = 0.2." in found.diagnostics
    (hazard,) = found.hazards
    assert hazard.startswith("reactions.decay.rate: potential division by 0 in μ*S/(K + 1")
    assert hazard.endswith("A min for K may rule that out.")
    assert "does not fit" in found.warnings[0]


def test_a_real_run_with_the_biomass_held_out(shared):
    found = fho.check(shared / "yeast" / "yeast.toml", shared / "yeast" / "F4", hold_out="X")
    assert found.samples == {"S": 20, "E": 19, "offgas": 1570}
    assert "column cE: 19 samples; empty cells skipped: 2." in prose(found)
    assert (found.converged, found.advice[0].measurement, found.advice[0].new) == (True, "X", True)


def test_the_command_and_its_exit_status(command):
    good = command(MONOD, MONOD_RUN, "--set", "name=[bold]mine")
    assert (good.returncode, good.stderr) == (0, "")
    assert good.stdout.startswith("[bold]mine\n")
    failed = command(MONOD, "--set", "reactions.growth.rate=log(-S)")
    assert (failed.returncode, failed.stderr) == (1, "")
    assert "takes the log" in failed.stdout
    bad = command(MONOD, MONOD_RUN, "--hold-out", "Q")
    assert (bad.returncode, bad.stdout) == (2, "")
    assert 'cannot hold out "Q"' in bad.stderr
