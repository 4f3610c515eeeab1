"""The keys on measurements, inputs, feeds and the reactor that say how their columns are meant."""

import numpy as np
import pandas as pd
import pytest

import fho
from fho.workflows.loading import load_case

GROWTH = {
    "species": {"X": {"guess": 0.1}},
    "parameters": {"mu": {"guess": 0.3}},
    "reactions": {"growth": {"stoichiometry": {"X": 1}, "rate": "mu * X", "regressor": "X"}},
    "measurements": {"X": {"sd": 0.01}},
}
PUMPED = {"reactor": {"volume": 1}, "inputs": {"F": {"column": "F"}}, "feeds": {"feed": {"flow": "F"}}}


def case(table, *overlays):
    return load_case(fho.load_formulation(GROWTH, *overlays), pd.DataFrame(table))


def flow(t, values, at, *overlays):
    table = {"t": [*t, 0, 12], "F": [*values, None, None], "X": [None] * len(t) + [1, 1]}
    found = case(table, PUMPED, *overlays)
    return found.evidence.schedule.signals_at(np.array(at, dtype=float))[0][:, 0].tolist(), found.warnings


def test_a_pump_is_off_until_its_log_begins():
    values, (warning,) = flow([6, 7], [2, 3], [0, 5.9, 6, 8])
    assert values == [0, 0, 2, 3] and "no reading before t = 6" in warning
    assert flow([6], [2], [0, 6], {"inputs": {"F": {"before": 1, "scale": 10}}}) == ([1, 20], ())
    assert flow([6], [2], [0], {"definitions": {"G": "0.9 * F"}, "feeds": {"feed": {"flow": "G"}}})[0] == [0]
    assert flow([6], [2], [0], {"feeds": {"feed": {"flow": "0"}}, "reactor": {"outflow": "F"}})[0] == [0]
    assert flow([6, 8], [2, 4], [3, 7], {"inputs": {"F": {"hold": "linear"}}})[0] == [0, 3]


@pytest.mark.parametrize("expression", ["0.1", "0.1 / F", "0.1 * exp(F)"])
def test_any_other_input_reaches_back(expression):
    assert flow([6], [2], [0], {"feeds": {"feed": {"flow": expression}}})[0] == [2]


def test_two_rows_at_one_time_are_a_step():
    t, values = [0, 6, 6, 12], [0, 1, 5, 8]
    assert flow(t, values, [3, 6, 9])[0] == flow(t[::-1], values[::-1], [3, 6, 9])[0] == [0, 5, 5]
    assert flow(t, values, [3, 6, 9], {"inputs": {"F": {"hold": "linear"}}})[0] == [0.5, 5, 6.5]
    assert flow([12, 0, 6, 6], [8, 0, 1, 5], [3, 6, 9])[0] == [0, 5, 5]


def test_a_totaliser_that_is_reset_in_two_rows_or_logged_late():
    totaliser = {"inputs": {"F": {"cumulative": True}}}
    with pytest.raises(fho.InputError, match="falls from 9 to 0 at t = 3"):
        flow([0, 3, 3, 6], [0, 9, 0, 3], [1], totaliser)
    values, (warning,) = flow([3, 6], [10, 16], [1, 4], totaliser)
    assert values == [0, 2] and "total is already 10" in warning
    assert flow([3, 6], [0.0625, 6.0625], [1, 4], totaliser) == ([0, 2], ())


def test_an_input_keeps_the_value_that_it_had_at_from():
    assert flow([1, 2, 8], [1, 2, 3], [0, 4], {"data": {"from": 4}}) == ([2, 3], ())
    totaliser = {"inputs": {"F": {"cumulative": True}}, "data": {"from": 4}}
    assert flow([0, 1, 2, 3, 5], [0, 50, 0, 1, 5], [0], totaliser)[0] == [2]


def test_a_long_table_with_scales_spans_and_each_samples_sd():
    table = {
        "t": [0, 1, 2, 3, 0, 1, 0],
        "name": ["OD", "OD", "OD", "od ", "pH", "pH", "F"],
        "value": [1, "foam", 3, 4, 7, 7.5, 0.25],
        "error": [0.3, None, None, 0.6, 1, 1, None],
    }
    own = {"column": "value", "sd_column": "error"}
    measurements = {
        "X": own | {"where": {"name": "OD"}, "scale": 10, "sd": 4, "skip": [[0.5, 1]]},
        "pH": own | {"where": {"name": "pH"}, "expression": "7 + X"},
    }
    inputs = {"F": {"column": "value", "where": {"name": "F"}}}
    evidence = case(table, PUMPED, {"measurements": measurements, "inputs": inputs}).evidence
    x, ph = (evidence.samples[evidence.samples.channel == k] for k in (0, 1))
    assert (x.t.tolist(), x.values.tolist(), ph.values.tolist()) == ([0, 2, 3], [10, 30, 40], [7, 7.5])
    assert x.noise == pytest.approx([5, 4, np.hypot(4, 6)]) and ph.noise.tolist() == [1, 1]
    assert evidence.schedule.signals[0].values.tolist() == [0.25]


@pytest.mark.parametrize(("cell", "cause"), [(None, "no sd"), (0, "not above 0"), (-1, "not above 0"), ("x", "number")])
def test_a_reading_needs_its_sd(cell, cause):
    with pytest.raises(fho.InputError, match=f"row 1, column e: .*{cause}"):
        case({"t": [0, 1], "X": [1, 2], "e": [0.1, cell]}, {"measurements": {"X": {"sd": 0, "sd_column": "e"}}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sd_column": "e"}, 'no column "e" beside X'),
        ({"where": {"name": "OD"}}, 'no column "name", which measurements.X.where'),
        ({"where": {"t": []}}, "list"),
        ({"block": 0}, "counted from 1"),
        ({"block": 2}, 'no block "2"'),
        ({"scale": 0}, "scale of 0"),
        ({"skip": [[2, 1]]}, "earlier time first"),
    ],
)
def test_bad_keys_on_a_measurement(keys, message):
    with pytest.raises(fho.InputError, match=message):
        case({"t": [0], "X": [1]}, {"measurements": {"X": keys}})


@pytest.mark.parametrize(
    ("overlay", "message"),
    [
        ({"data": {"timezone": "Europe/Berln"}}, "Europe/Berlin"),
        ({"data": {"from": "soon"}}, "data.from"),
        ({"reactor": {"overflow": "waste"}}, "need the initial volume"),
        ({"reactor": {"volume": 1, "overflow": True}}, "no feed has a bolus"),
        ({"reactor": {"volume": 1, "withdrawn_scale": 2}}, "needs a column"),
        ({"reactor": {"volume": 1}, "feeds": {"a": {"flow": 1, "bolus_volume": 1}}}, "belong to a bolus"),
    ],
)
def test_other_bad_keys(overlay, message):
    with pytest.raises(fho.InputError, match=message):
        fho.load_formulation(GROWTH, overlay)


TURBIDOSTATS = {
    "a column": ({"overflow": "waste", "withdrawn_scale": 1e-3}, {"bolus": "medium", "bolus_scale": 1e-3}),
    "a column that was withdrawn": (
        {"withdrawn": "waste", "overflow": "waste", "withdrawn_scale": 1e-3},
        {"bolus": "event", "bolus_volume": 7},
    ),
    "marks": ({"overflow": True}, {"bolus": "event", "bolus_volume": 7}),
}


@pytest.mark.parametrize("method", ["full-horizon", "ekf", "obe"])
@pytest.mark.parametrize("form", TURBIDOSTATS)
def test_a_turbidostat_adds_and_then_overflows(form, method):
    """7 mL into 14 leaves two thirds. Taking them out first would leave half, and μ would seem 0.85."""
    t = np.arange(97) / 8
    due = (t > 0) & (t % 1 == 0)
    x = 0.3 * np.exp(0.5 * t) * (2 / 3) ** (np.cumsum(due) - due)
    table = {"t": t, "X": x, "medium": 7000 * due, "waste": 7000 * due, "event": np.where(due, "diluted", "0")}
    reactor, feed = TURBIDOSTATS[form]
    formulation = fho.load_formulation(GROWTH, {"reactor": {"volume": 14, **reactor}, "feeds": {"medium": feed}})
    states = fho.estimate(formulation, pd.DataFrame(table), method).states
    assert states["growth_specific"].iloc[-1] == pytest.approx(0.5, abs=0.01)
    assert states["V"].to_numpy() == pytest.approx(14)


def test_the_asymptotic_observer_follows_an_overflow():
    """X + S/2 moves only with the medium, which holds 10 of S."""
    t = np.arange(9.0)
    invariant = 5 + (3 - 5) * 0.8 ** np.maximum(t - 1, 0)
    substrate = 4 - 0.3 * t
    overlay = {
        "species": {"X": {"value": 1}, "S": {"value": 4}},
        "reactions": {"growth": {"stoichiometry": {"S": -2}}},
        "reactor": {"volume": 4, "overflow": "waste"},
        "feeds": {"medium": {"bolus": "medium", "composition": {"S": 10}}},
    }
    formulation = fho.load_formulation(GROWTH | {"measurements": {"S": {"sd": 0.01}}}, overlay)
    table = pd.DataFrame({"t": t, "S": substrate, "medium": 1.0 * (t > 0), "waste": 1.0 * (t > 0)})
    states = fho.estimate(formulation, table, "asymptotic").states
    assert states["X"].to_numpy() == pytest.approx(invariant - substrate / 2, rel=1e-5)
    assert 'At each volume v in "waste", after the boluses: V → V − v' in fho.check(formulation).balances


@pytest.mark.parametrize("spoilt", [lambda x: x.replace("\n", "\r"), lambda x: x.replace(" =", "\xa0=\u200b")])
def test_a_formulation_from_an_old_editor_or_a_web_page(tmp_path, spoilt):
    text = 'name = "5\xa0L" # it\'s\n[species]\nX = { guess = 1 }\n'
    (tmp_path / "f.toml").write_bytes(spoilt(text).encode())
    assert fho.load_formulation(tmp_path / "f.toml").content == {"name": "5\xa0L", "species": {"X": {"guess": 1}}}


@pytest.mark.parametrize(
    ("overlay", "meant"),
    [({"parameters": {"Mu": 0.1}}, "mu"), ({"species": {"x": 1}}, "X"), ({"parameters": {"muu": {"guess": 1}}}, "mu")],
)
def test_an_overlay_with_a_name_that_nothing_uses(overlay, meant):
    (warning,) = case({"t": [0], "X": [1]}, overlay).warnings
    assert "nothing uses" in warning and f'Did you mean "{meant}"' in warning
    assert fho.load_formulation(GROWTH, {"parameters": {"k": 1}, "definitions": {"twice": "2 * k"}}).idle_overlays == []


@pytest.mark.parametrize(
    ("unit", "header", "scale", "warned"),
    [
        ("g/L", "OD600", 1, True),
        ("g/L", "mM", 1, True),
        ("g/L", "mM", 0.18, False),
        ("g/L", "mg mL-1", 1, False),
        ("mM", "mmol/l", 1, False),
        ("OD", "OD600", 1, False),
        ("g/L", "g DW/L", 1, False),
    ],
)
def test_a_column_in_another_unit_than_its_species(unit, header, scale, warned):
    overlay = {"species": {"X": {"unit": unit}}, "measurements": {"X": {"scale": scale}}}
    warnings = case({"t": [0, 1], f"X [{header}]": [1, 2]}, overlay).warnings
    assert [f"is in {unit}, but its column is in {header}" in x for x in warnings] == [True] * warned


def test_a_late_input_that_reaches_back_into_an_exchange_is_warned_of():
    table, supply = {"t": [0, 6, 12], "X": [1, 2, 3], "F": [None, 2, 2]}, {"exchange": {"X": "F"}}
    assert "taken as 2 until then" in case(table, {"inputs": {"F": {"column": "F"}}}, supply).warnings[0]
    assert case(table, {"inputs": {"F": {"column": "F", "before": 0}}}, supply).warnings == ()


@pytest.mark.parametrize(
    ("entry", "name"), [("unit = \u201cg/L\u201d", "quotation mark"), ("min = \u22121", "minus sign")]
)
def test_a_typeset_character_in_a_formulation_is_named(tmp_path, entry, name):
    (tmp_path / "f.toml").write_text(f"[species]\nX = {{ guess = 1, {entry} }}\n", encoding="utf-8")
    with pytest.raises(fho.InputError, match=f"line 2.*{name}.*Retype"):
        fho.load_formulation(tmp_path / "f.toml")
