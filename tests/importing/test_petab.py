"""PEtab problems: the published ones against their answers, and small ones against closed forms."""

import numpy as np
import pytest
import yaml
from scipy.optimize import minimize
from scipy.stats import norm

import fho
from tests.importing.models import log_likelihood, petab, sbml

REFUSED = {"suite-v2/0016": "event _E0: .* triggered by the state S", "suite-v2/0023": "triggered by the state p"}
SUITE = [f"suite-v1/{k:04}" for k in range(1, 21)] + [f"suite-v2/{k:04}" for k in range(1, 33) if k != 19]


def _index(folder):
    return next(path for path in folder.glob("*.yaml") if "solution" not in path.name)


@pytest.mark.parametrize("case", SUITE)
def test_the_suite(shared, tmp_path, case):
    folder = shared / "petab" / case
    if case in REFUSED:
        with pytest.raises(fho.InputError, match=REFUSED[case]):
            fho.import_model(_index(folder), tmp_path, fixed=True)
        return
    published = yaml.safe_load(next(folder.glob("*solution.yaml")).read_text())["llh"]
    assert log_likelihood(fho.import_model(_index(folder), tmp_path, fixed=True)) == pytest.approx(published, abs=1e-5)


@pytest.mark.parametrize(("name", "published"), [("Boehm_JProteomeRes2014", -138.222), ("Zheng_PNAS2012", 278.334)])
def test_real_problems_have_their_published_likelihood(shared, tmp_path, name, published):
    imported = fho.import_model(_index(shared / "petab" / "benchmarks" / name), tmp_path, fixed=True)
    assert log_likelihood(imported) == pytest.approx(published, abs=1e-3)


@pytest.mark.parametrize(("name", "best"), [("Boehm_JProteomeRes2014", -138.222), ("Bruno_JExpBot2016", 46.688)])
def test_calibration_from_poor_guesses_reaches_the_published_fit(shared, tmp_path, name, best):
    imported = fho.import_model(_index(shared / "petab" / "benchmarks" / name), tmp_path)
    random, unknowns = np.random.default_rng(0), {k: x for k, x in imported.formulation.parameters.items() if x.guess}
    guesses = {k: {"guess": np.clip(x.guess * 3 ** random.uniform(-1, 1), x.min, x.max)} for k, x in unknowns.items()}
    summary = fho.calibrate(fho.load_formulation(imported.formulation, {"parameters": guesses}), imported.run).summary
    assert summary["converged"]
    assert summary["log_likelihood"] == pytest.approx(best, abs=0.01)


# A is made at the rate u and lost at the rate k A.
TURNOVER = sbml({"A": 2}, {"k": 0.5, "u": 0}, {"supply": ({"A": 1}, "u"), "loss": ({"A": -1}, "k * A")})
T, Y = np.array([0.0, 1, 2, 2, 4]), np.array([2.1, 1.3, 0.9, 0.8, 0.35])
TABLES = {
    "parameter": "parameterId parameterScale lowerBound upperBound nominalValue estimate\nk log10 0.01 10 0.4 1",
    "condition": "conditionId u\nfed 3\nstarved 0",
    "observable": "observableId observableFormula noiseFormula\ny A 0.1",
    "measurement": "observableId simulationConditionId time measurement\n"
    + "\n".join(f"y starved {t} {y}" for t, y in zip(T, Y, strict=True)),
}


def _imported(folder, fixed=True, **tables):
    return fho.import_model(petab(folder, TURNOVER, **TABLES | tables), folder / "out", fixed)


@pytest.mark.parametrize(
    ("noise", "scale", "density"),
    [
        ("0.1+0.2*y", "lin", lambda a: norm.logpdf(Y, a, 0.1 + 0.2 * a)),
        ("sqrt(0.01+(0.2*A)^2)", "lin", lambda a: norm.logpdf(Y, a, np.hypot(0.1, 0.2 * a))),
        ("k*A", "lin", lambda a: norm.logpdf(Y, a, 0.4 * a)),
        ("0.1", "log", lambda a: norm.logpdf(np.log(Y), np.log(a), 0.1) - np.log(Y)),
        ("0.1", "log10", lambda a: norm.logpdf(np.log10(Y), np.log10(a), 0.1) - np.log(Y * np.log(10))),
    ],
)
def test_kinds_of_noise(tmp_path, noise, scale, density):
    observable = f"observableId observableFormula noiseFormula observableTransformation\ny A {noise} {scale}"
    expected = density(2 * np.exp(-0.4 * T)).sum()
    assert log_likelihood(_imported(tmp_path, observable=observable)) == pytest.approx(expected, abs=1e-6)


def test_each_sample_has_its_own_parameters_and_history(tmp_path):
    imported = _imported(
        tmp_path,
        parameter=TABLES["parameter"] + "\ngain lin 0 10 1.5 1\nsigma lin 0.01 10 0.3 1",
        observable="observableId observableFormula noiseFormula\ny observableParameter1_y*A+time noiseParameter1_y",
        measurement="""
            observableId preequilibrationConditionId simulationConditionId time measurement observableParameters noiseParameters
            y - starved 1 2.9 gain sigma
            y - starved 1 2.2 1 0.2
            y - starved 2 3.1 1 0.4
            y fed starved 2 7.2 gain sigma
            y starved fed 1 3.3 1 0.2""",  # noqa: E501
    )
    fall = np.exp(-0.4)
    expected = [3 * fall + 1, 2 * fall + 1, 2 * fall**2 + 2, 1.5 * 7.5 * fall**2 + 2, 7.5 * (1 - fall) + 1]
    density = norm.logpdf([2.9, 2.2, 3.1, 7.2, 3.3], expected, [0.3, 0.2, 0.4, 0.3, 0.2])
    assert log_likelihood(imported) == pytest.approx(density.sum(), abs=1e-6)
    assert set(fho.find_runs(imported.formulation, imported.run)) == {"starved", "starved_after_fed", "fed"}


def test_a_measurement_at_steady_state(tmp_path):
    measurement = "observableId simulationConditionId time measurement\ny fed inf 7.4\ny fed 0 2.1"
    expected = norm.logpdf([7.4, 2.1], [7.5, 2], 0.1).sum()
    assert log_likelihood(_imported(tmp_path, measurement=measurement)) == pytest.approx(expected, abs=1e-6)


SETTLING = "observableId preequilibrationConditionId simulationConditionId time measurement\ny fed starved 1 1"
FORK = {"first": ({"A": -1, "B": 1}, "k * A"), "second": ({"A": -1, "W": 1}, "u * A^2")}
SINK = {"supply": ({"A": 1}, "u"), "loss": ({"A": -1, "W": 1}, "k * A")}


def _settled(folder, reactions, seen, fixed=True):
    tables = {"measurement": SETTLING, "observable": f"observableId observableFormula noiseFormula\ny {seen} 0.1"}
    model = sbml({"A": 2, "B": 0, "W": 0}, {"k": 0.5, "u": 0}, reactions)
    return fho.import_model(petab(folder, model, **TABLES | tables), folder / "out", fixed)


@pytest.mark.parametrize(
    ("reactions", "seen", "expected"),
    [
        (FORK, "B", 0.4 / 3 * np.log(1 + 3 * 2 / 0.4)),
        ({"pairing": ({"A": -2, "B": 1}, "k * A^2")}, "B", 1),
        (SINK, "A", 7.5 * np.exp(-0.4)),
    ],
)
def test_a_rest_that_is_no_single_steady_state(tmp_path, reactions, seen, expected):
    with pytest.raises(fho.InputError, match=r"run starved, pre-equilibration: .* Import with --fixed"):
        _settled(tmp_path, reactions, seen, fixed=False)
    imported = _settled(tmp_path, reactions, seen)
    assert log_likelihood(imported) == pytest.approx(norm.logpdf(1, expected, 0.1), abs=1e-5)
    assert "no single steady state" in imported.path.read_text()


def test_a_pre_equilibration_that_never_rests_is_refused(tmp_path):
    with pytest.raises(fho.InputError, match=r"never come to rest: W\."):
        _settled(tmp_path, SINK, "W")


def test_periods_of_version_2(tmp_path):
    path = petab(
        tmp_path, TURNOVER, 2,
        parameter="parameterId lowerBound upperBound nominalValue estimate\nk 0.01 10 0.4 true",
        condition="conditionId targetId targetValue\nfed u 3\nstarved u 0\nspiked A A+1",
        experiment="experimentId time conditionId\ne -inf fed\ne 10 starved\ne 12 spiked",
        observable=TABLES["observable"],
        measurement="observableId experimentId time measurement\ny e 11 5\ny e 12 4.3\ny e 13 3",
    )  # fmt: skip
    fall = np.exp(-0.4)
    expected = norm.logpdf([5, 4.3, 3], [7.5 * fall, 7.5 * fall**2 + 1, 7.5 * fall**3 + fall], 0.1).sum()
    assert log_likelihood(fho.import_model(path, tmp_path / "out", fixed=True)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("upper", "prior", "density"),
    [
        (10, "- -", lambda _: 0),
        (0.41, "- -", lambda _: 0),
        (10, "normal 0.3;0.02", lambda k: norm.logpdf(k, 0.3, 0.02)),
        (10, "parameterScaleNormal -0.6;0.05", lambda k: norm.logpdf(np.log10(k), -0.6, 0.05)),
        (10, "logNormal -1.2;0.1", lambda k: norm.logpdf(np.log(k), -1.2, 0.1) - np.log(k)),
    ],
)
def test_calibration_finds_the_peak_within_bounds_and_under_priors(tmp_path, upper, prior, density):
    header = TABLES["parameter"].splitlines()[0] + " objectivePriorType objectivePriorParameters"
    imported = _imported(tmp_path, fixed=False, parameter=f"{header}\nk log10 0.01 {upper} 0.4 1 {prior}")

    def cost(x):
        return -norm.logpdf(Y, 2 * np.exp(-x[0] * T), 0.1).sum() - density(x[0])

    peak = minimize(cost, [0.4], bounds=[(0.01, upper)], tol=1e-12).x[0]
    found = fho.calibrate(imported.formulation, imported.run).summary["parameters"]
    assert (found["k"]["value"] if "k" in found else np.exp(found["log_k"]["value"])) == pytest.approx(peak, rel=1e-3)


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        (
            "observable",
            "Formula\ny A 0.1",
            "Formula noiseDistribution\ny A 0.1 laplace",
            'observable y .*"laplace" noise',
        ),
        ("observable", "0.1", "A^3", 'observable y .*noise formula "A\\^3"'),
        ("observable", "0.1", "k", "observable y: its noise reads k, which is estimated for the model too"),
        ("observable", "y A", "y B", '"B" is in neither'),
        ("observable", "y A", "y A+", "row 2: cannot read the formula"),
        ("measurement", "1.3", "1,3", 'measurement.tsv, row 3: cannot read measurement "1,3"'),
        ("measurement", "starved 4", "starving 4", 'row 6: there is no condition "starving"'),
        ("measurement", "starved 4", "starved -4", "before its start"),
        ("measurement", "0.35", "0.35" + "\ny fed 1 1" * 100_000, "over the limit of 100,000 rows"),
        ("condition", "conditionId u", "conditionId w", 'condition.tsv, row 2: "w" is in neither'),
        ("parameter", "0.01 10", "10 0.01", "parameter.tsv, row 2: the bounds of k"),
        (
            "parameter",
            "\nk log10 0.01 10 0.4 1",
            " objectivePriorType\nk lin 0 1 0.4 1 laplace",
            '"laplace" prior of k',
        ),
    ],
    ids=lambda x: x[:20],
)
def test_refusals_name_their_place(tmp_path, table, old, new, message):
    with pytest.raises(fho.InputError, match=message):
        _imported(tmp_path, fixed=False, **{table: TABLES[table].replace(old, new)})
    assert not (tmp_path / "out").exists()


def test_an_address_is_not_fetched(tmp_path):
    path = petab(tmp_path, TURNOVER, **TABLES)
    path.write_text(path.read_text().replace("model.xml", "'file:///model.xml'"))
    with pytest.raises(fho.InputError, match="nothing is fetched"):
        fho.import_model(path, tmp_path / "out")
