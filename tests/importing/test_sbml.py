"""Each feature of SBML, against balances that are written out here and integrated by SciPy."""

import shlex
import tomllib

import libsbml
import numpy as np
import pytest

import fho
from fho.process.names import LIMITS
from tests.commands import fho_command
from tests.importing.models import course, integrated, sbml, written

T = np.arange(0.0, 9)
DECAY = {"species": {"A": 2}, "parameters": {"k": 0.3}, "reactions": {"decay": ({"A": -1}, "c * k * A")}}


def unchanged(*state):
    return state


def same(found, names, expected, rel=1e-6):
    assert pytest.approx(expected, rel=rel, abs=1e-8) == found[names.split()].to_numpy().T


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_compartments_amounts_boundaries_and_local_parameters(tmp_path, level):
    species = {
        "S": {"InitialAmount": 6},
        "I": {"InitialConcentration": 1, "Compartment": "cell"},
        "N": {"InitialConcentration": 4, "Compartment": "cell", "HasOnlySubstanceUnits": True},
        "O": {"InitialConcentration": 0.7, "BoundaryCondition": True},
    }
    reactions = {
        "uptake": ({"S": -1, "I": 1}, "monod(k, S, 0.5)", {"k": 0.9}),
        "use": ({"I": -2, "O": -1, "N": 1}, "cell * k * I * O"),
        "loss": ({"N": -1}, "k * N", {"k": 0.1}),
    }
    functions = {"share": "lambda(a, b, a / (a + b))", "monod": "lambda(S, k, K, S * share(k, K))"}
    model = sbml(species, {"k": 0.4}, reactions, {"broth": 2, "cell": 0.25}, level, functions=functions)

    def change(_, s, i, n):
        uptake, use = 0.9 * s / (s + 0.5), 0.25 * 0.4 * i * 0.7
        return -uptake / 2, (uptake - 2 * use) / 0.25, use - 0.1 * n

    found = course(tmp_path, model, T)
    same(found, "S I N", integrated(change, [3, 1, 1], T))
    assert found["O"].tolist() == pytest.approx([0.7] * len(T))


def test_initial_assignments_and_rules(tmp_path):
    model = sbml(
        {"A": 99, "B": 0, "total": 0},
        {"k": 0.3, "k2": 0, "warm": 0, "speed": 0, "seen": 0, "slope": 0},
        {"turn": ({"A": -1, "B": 1}, "c * speed * A")},
        initial={"A": "2 * B", "B": "1 + k2", "k2": "speed + time", "warm": "-1"},
        rules={"speed": "k * exp(warm)", "total": "A + B", "seen": "turn", "slope": "rateOf(B)"},
        rates={"warm": "k2 - 0.2 * warm"},
    )
    k2 = 0.3 / np.e
    change = lambda _, a, b, w: (-0.3 * np.exp(w) * a, 0.3 * np.exp(w) * a, k2 - 0.2 * w)  # noqa: E731
    a, b, warm = integrated(change, [2 + 2 * k2, 1 + k2, -1], T)
    flux = 0.3 * np.exp(warm) * a
    same(course(tmp_path, model, T), "A B warm total seen slope", np.array([a, b, warm, a + b, flux, flux]))


@pytest.mark.parametrize("growth", [{"rates": {"c": "0.5"}}, {"rules": {"c": "2 + 0.5 * time"}}])
def test_a_compartment_that_grows_dilutes_its_species(tmp_path, growth):
    species = {"A": 2, "B": {"InitialConcentration": 3, "BoundaryCondition": True}}
    model = sbml(**DECAY | {"species": species}, compartments={"c": 2}, **growth)
    same(course(tmp_path, model, T), "A B", np.array([4 * np.exp(-0.3 * T), 6 + 0 * T]) / (2 + 0.5 * T))


def test_conversion_factors_and_named_stoichiometry(tmp_path):
    species = {"A": 2, "B": {"InitialConcentration": 0, "ConversionFactor": "f"}}
    model = sbml(species, {"f": 3}, {"r": ({"A": -1, "B": 1}, "0.3 * A")}, initial={"n": "f - 1"})
    model.getModel().getReaction(0).getProduct(0).setId("n")
    same(course(tmp_path, model, T), "B", np.array([12 * (1 - np.exp(-0.3 * T))]))


@pytest.mark.parametrize(
    ("formula", "value", "breaks"),
    [
        ("piecewise(1, time < 2.5, 0)", lambda t: t < 2.5, [2.5]),
        ("piecewise(0, time - lag < 0, 2, time <= 2 * lag, time)", lambda t: 0 if t < 3 else 2 if t < 6 else t, [3, 6]),
        ("piecewise(5, time > 4.5 && time < 4.501, 0)", lambda t: 5 * (4.5 < t < 4.501), [4.5, 4.501]),
        ("piecewise(sqrt(time - lag)^3, time >= lag, 0)", lambda t: max(t - 3, 0) ** 1.5, [3]),
        (
            "piecewise(1, xor(time < 2, time < 5), 0.5, !(time < 5) || time < 2)",
            lambda t: 1 if 2 < t < 5 else 0.5,
            [2, 5],
        ),
        ("piecewise(1, lag == 3, 7) + floor(lag / 2)", lambda _: 2, []),
    ],
)
def test_piecewise_terms_at_known_times_are_exact(tmp_path, formula, value, breaks):
    model = sbml({"A": 2}, {"lag": 3, "u": 0}, {"r": ({"A": 1}, "u - 0.3 * A")}, rules={"u": formula})
    expected = integrated(lambda t, a: [value(t) - 0.3 * a], [2], T, dict.fromkeys(breaks, unchanged))
    same(course(tmp_path, model, T), "A", expected)


def test_a_switch_in_a_state_is_rounded_and_says_so(tmp_path):
    model = sbml(**DECAY | {"reactions": {"decay": ({"A": -1}, "piecewise(k, A > 1, k / 3) * A")}})
    turn = np.log(2) / 0.3
    expected = np.where(turn > T, 2 * np.exp(-0.3 * T), np.exp(-0.1 * (T - turn)))
    same(course(tmp_path, model, T), "A", expected[None], rel=2e-3)
    assert 'NOTE: The switch "A > 1"' in (tmp_path / "out" / "formulation.toml").read_text()


def test_events_at_known_times(tmp_path):
    events = {
        "start": ("time >= 0", {"B": "1"}, {"armed": True}),
        "never": ("time >= 0", {"A": "100"}),
        "swap": ("time >= when", {"A": "B", "B": "A"}),
        "slow": ("time > 3.5", {"k": "k / 2"}),
        "top_up": ("(time >= 5 && time < 6) || time >= 7", {"c": "2 * c"}),
    }
    model = sbml({"A": 2, "B": 0}, {"k": 0.3, "when": 2}, DECAY["reactions"], events=events)
    halved = lambda a, b, k: (a / 2, b / 2, k)  # noqa: E731
    jumps = {2: lambda a, b, k: (b, a, k), 3.5: lambda a, b, k: (a, b, k / 2), 5: halved, 7: halved}
    same(course(tmp_path, model, T), "A B k", integrated(lambda _, a, b, k: (-k * a, 0, 0), [2, 1, 0.3], T, jumps))


@pytest.mark.parametrize(("from_trigger", "after"), [(False, 6), (True, 4)])
def test_events_of_one_time_follow_their_priorities(tmp_path, from_trigger, after):
    events = {
        "double": ("time >= 2", {"A": "2 * A"}, {"Priority": 1, "from_trigger": from_trigger}),
        "add": ("time >= 2", {"A": "A + 1"}, {"Priority": 2}),
    }
    assert course(tmp_path, sbml({"A": 2}, events=events), T)["A"].iloc[-1] == pytest.approx(after)


def test_a_species_may_be_negative(tmp_path):
    model = sbml({"x": 1, "y": 0}, rates={"x": "y", "y": "-x / (2 + y)"})
    same(course(tmp_path, model, T), "x y", integrated(lambda _, x, y: (y, -x / (2 + y)), [1, 0], T), rel=1e-5)


def _random_formula(random, depth):
    if not depth:
        return random.choice(["A", "k", "time", "1.5", "-2", "3e-1"])
    a, b = (_random_formula(random, random.integers(depth)) for _ in range(2))
    forms = ["{0} + {1}", "{0} - ({1})", "-({0})", "({0}) * ({1})", "({0}) / (2 + ({1})^2)", "({0})^2", "2^(sin({0}))"]
    forms += [
        "-({0})^2",
        "1 / (3 * (4 + cos({0}))) / 2",
        "log(3, 1 + ({0})^2)",
        "root(3, 2 + tanh({0}))",
        "ln(2) * {0}",
    ]
    forms += ["cosh(sin({0})) - arcsinh({1})", "(1 + exp(cos({0})))^-0.5", "sec(sin({0}))", "({0}) * -({1})"]
    return random.choice(forms).format(a, b)


def test_random_mathematics_has_the_value_that_libsbml_gives_it(tmp_path):
    random = np.random.default_rng(0)
    rules = {f"y{k}": _random_formula(random, 5) for k in range(150)}
    found = course(tmp_path, sbml({"A": 2}, dict.fromkeys(rules, 0) | {"k": 0.3}, rules=rules), T).loc[3.0]
    for name, formula in rules.items():
        numbers = formula.replace("A", "2").replace("k", "0.3").replace("time", "3")
        expected = libsbml.SBMLTransforms.evaluateASTNode(libsbml.parseL3Formula(numbers))
        assert found[name] == pytest.approx(expected, rel=1e-8, abs=1e-10), formula


def _fermentation():
    reactions = {"growth": ({"S": -2, "X": 1}, "c * mu * S / (Ks + S) * X", {"Ks": 0.5})}
    document = sbml({"X": 0.1, "S": 10}, {"mu": 0.4}, reactions, {"c": 2})
    model = document.getModel()
    for name, kind, exponent, multiplier in (("hour", "second", 1, 3600), ("per_hour", "second", -1, 3600)):
        (definition := model.createUnitDefinition()).setId(name)
        (unit := definition.createUnit()).initDefaults()
        unit.setKind(libsbml.UnitKind_forName(kind))
        unit.setExponent(exponent)
        unit.setMultiplier(multiplier)
    model.setTimeUnits("hour")
    model.setSubstanceUnits("gram")
    model.setVolumeUnits("litre")
    model.getParameter("mu").setUnits("per_hour")
    model.getParameter("mu").setName("{mu}")
    model.getSpecies("X").setName('Biomass "dry"\n[x]')
    model.getReaction(0).setName("Growth on glucose")
    return document


def test_reactions_stay_reactions_with_their_names_and_units(tmp_path):
    imported = fho.import_model(written(tmp_path, _fermentation()), tmp_path)
    content = tomllib.loads(imported.path.read_text())
    assert (imported.run, imported.notes, content["time_unit"]) == (None, (), "h")
    assert content["species"]["X"] == {"value": 0.1, "unit": "g/L", "label": 'Biomass "dry" [x]'}
    assert content["parameters"] == {
        "c": {"value": 2, "unit": "L"},
        "mu": {"guess": 0.4, "unit": "1/h"},
        "growth_Ks": {"guess": 0.5},
    }
    assert content["reactions"]["growth"] == {
        "label": "Growth on glucose",
        "stoichiometry": {"S": -2, "X": 1},
        "rate": "mu * S / (growth_Ks + S) * X",
    }


def test_the_command_and_the_advice_in_its_file_lead_to_a_fit(tmp_path):
    done = fho_command("import", written(tmp_path, _fermentation()), "my model", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert shlex.split(done.stdout.splitlines()[-1]) == ["fho", "check", "my model/formulation.toml"]
    lines = (tmp_path / "my model" / "formulation.toml").read_text().splitlines()
    edited = tomllib.loads("\n".join(x.removeprefix("# ") if "=" in x or "# [" in x else x for x in lines))
    truth = {"measurements": {"X": {"sd": 0.005}}, "plant": {"parameters": {"mu": 0.45}}}
    run = fho.simulate(fho.load_formulation(edited, truth)).run
    assert fho.estimate(edited, run).summary["parameters"]["mu"]["value"] == pytest.approx(0.45, rel=0.02)


def test_names_that_a_formulation_uses_otherwise_are_changed(tmp_path):
    model = sbml({"V": 2, "V_sd": 1}, {"t": 0.1, "exp": 3}, {"D": ({"V": -1}, "t * exp * V * V_sd")})
    same(course(tmp_path, model, T), "V", np.array([2 * np.exp(-0.3 * T)]))


def test_edits_are_not_overwritten(tmp_path):
    path = fho.import_model(source := written(tmp_path, sbml(**DECAY)), tmp_path).path
    path.write_text(edited := path.read_text() + "# mine")
    with pytest.raises(fho.InputError, match="--force"):
        fho.import_model(source, tmp_path)
    assert path.read_text() == edited
    assert "# mine" not in fho.import_model(source, tmp_path, force=True).path.read_text()


def _law(formula):
    return {"reactions": {"decay": ({"A": -1}, formula)}}


_DOUBLING = {f"f{k}": f"lambda(x, f{k - 1}(x) * f{k - 1}(x + 1))" if k else "lambda(x, x)" for k in range(60)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"algebraic": ["A + k - 1"]}, r"rule 1, 0 = A \+ k - 1: an algebraic rule"),
        (_law("delay(A, 1)"), "reaction decay: a delay"),
        ({"events": {"late": ("time > 1", {"A": 1}, {"Delay": 2})}}, "event late: a delay"),
        ({"events": {"refill": ("A < 1", {"A": 2})}}, "event refill: an event that is triggered by the state A"),
        ({"rules": {"k": "A"}, "events": {"e": ("k < 1 && time > 1", {"A": 2})}}, "triggered by the state A"),
        ({"events": {"a": ("time > 1", {"A": 1}), "b": ("time > 1", {"A": 2})}}, "a and b fire together"),
        ({"rules": {"k": "2 * k"}}, "k → k form a circle"),
        ({"rates": {"A": "1"}}, "rate rule for A: reaction decay changes it too"),
        (_law("floor(A)"), "reaction decay: the function floor"),
        (_law("piecewise(1, sin(time) > 0, 0)"), "reaction decay: .* periodic"),
        (_law("piecewise(1, A == 1, 0)"), 'reaction decay: the piecewise condition "A == 1"'),
        (_law("piecewise(1, time < 1)"), "reaction decay: it has no finite value"),
        (_law("q * A"), 'reaction decay: "q" is not declared'),
        (_law("f(A)") | {"functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        (_law("f59(A)") | {"functions": _DOUBLING}, "over the limit of 10000"),
        ({"species": {f"A{k}": 1 for k in range(LIMITS["species"] + 1)}}, "species are over the limit"),
        ({"reactions": {f"r{k}": ({"A": 1}, "k") for k in range(LIMITS["reactions"] + 1)}}, "reactions are over"),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(tmp_path, change, message):
    with pytest.raises(fho.InputError, match=f"model.xml: .*{message}"):
        fho.import_model(written(tmp_path, sbml(**DECAY | change)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def _package(name, element):
    declared = f'xmlns:{name}="http://www.sbml.org/sbml/level3/version1/{name}/version1" {name}:required="true" level='
    return lambda text: text.replace("level=", declared, 1).replace("</model>", f"{element}</model>")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:-60], "is not valid SBML"),
        (lambda _: "<html></html>", "not valid SBML|no SBML model"),
        (lambda _: "t,X\n0,1", "neither XML nor YAML"),
        (lambda _: "PK\x03\x04", "it is an archive"),
        (lambda text: text + " " * 20_000_000, "over the limit of 20 MB"),
        (lambda text: text.replace("<ci> k </ci>", "<apply><minus/>" * 5000 + "</apply>" * 5000), "nested over"),
        (lambda text: text.replace("<sbml", '<!DOCTYPE s [<!ENTITY a "b">]><sbml'), "XML entities"),
        (lambda text: text.replace('fast="false"', 'fast="true"'), "reaction decay: a fast reaction"),
        (
            _package(
                "comp", '<comp:listOfSubmodels><comp:submodel comp:id="s" comp:modelRef="m"/></comp:listOfSubmodels>'
            ),
            'package "comp"',
        ),
        (lambda x: _package("distrib", "")(x).replace("</math>", "</math><distrib:drawFromDistribution/>"), "distrib"),
    ],
)
def test_bad_files_are_refused(tmp_path, edit, message):
    path = written(tmp_path, sbml(**DECAY, level=(3, 1)))
    path.write_text(edit(path.read_text()))
    with pytest.raises(fho.InputError, match=message):
        fho.import_model(path, tmp_path / "out")


def test_ports_change_no_equation(tmp_path):
    path = written(tmp_path, sbml(**DECAY, level=(3, 1)))
    ports = '<comp:listOfPorts><comp:port comp:id="p" comp:idRef="A"/></comp:listOfPorts>'
    path.write_text(_package("comp", ports)(path.read_text()))
    assert list(fho.import_model(path, tmp_path).formulation.reactions) == ["decay"]


def test_a_refusal_exits_2(tmp_path):
    done = fho_command("import", written(tmp_path, sbml(**DECAY | _law("delay(A, 1)"))), "out", cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert "reaction decay: a delay" in done.stderr


def test_round_off_is_not_taken_for_a_species_and_a_tiny_amount_is(tmp_path):
    species = {"Z": 0, "A": 2, "B": 0, "P": 0, "Q": 0}
    reactions = {
        "fast": ({"A": -1, "B": 1}, "1e6 * (A - B)"),
        "absent": ({"Z": -1, "A": 1}, "3 * Z"),
        "catalysed": ({"A": -1, "B": 1}, "1e9 * Z * A"),
        "lost": ({"B": -1}, "0.1 * B"),
        "trace": ({"P": 1}, "1e-20"),
        "made": ({"Q": 1}, "P"),
    }
    found = course(tmp_path, sbml(species, reactions=reactions), T)
    assert not found["Z"].any()
    assert found["Q"].to_numpy() * 1e20 == pytest.approx(T**2 / 2, rel=1e-6)
