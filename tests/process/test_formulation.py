import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fho
from fho.process.overlays import parse_setting
from tests.oracles import FED_BATCH, FORMULATIONS, GROWTH, growth_run


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("species.X.gues=2", r"species\.X\.gues: unknown key.*\"guess\""),
        ("parameter.k=2", r"parameter: unknown key.*\"parameters\""),
        ("reactions.growth.rate=mu * x", r"reactions\.growth\.rate: unknown name \"x\".*\"X\""),
        ("reactions.growth.stoichiometry.Z=1", r"stoichiometry: \"Z\" is not a species"),
        ("definitions={a='b', b='a'}", "circular definition"),
        ("definitions.mu=CO2", "circular definition"),
        ("definitions.a=open(S)", r"definitions\.a: .*\"open\" is not allowed"),
        ("measurements.S.sd=-1", r"measurements\.S\.sd: must be greater"),
        ("species.S.sd=-1", r"species\.S\.sd: must be greater"),
        ("species.S.guess=-1", "outside min"),
        ("species.S.guess=nan", "finite"),
        ("species.S={guess=1, value=2}", "not both"),
        ("parameters.S=1", "already stands for species.S"),
        ("parameters.t=1", "already stands for time"),
        ("time_unit=hours", "time_unit: must be"),
        ("estimator.method=hybird", r"estimator\.method: unknown method.*\"hybrid\""),
        ("methods.hybrid.deltta=1", r"methods\.hybrid\.deltta: unknown key.*\"delta\""),
        ("methods.hybrid.delta=2", r"methods\.hybrid\.delta: must be less"),
        ("feeds.pump.bolus=x", "either flow or bolus"),
        ("plant.species.X.valeu=1", r"\[plant\].*unknown key"),
    ],
)
def test_a_fault_is_named_with_its_place(setting, message):
    with pytest.raises(fho.InputError, match=message):
        fho.load_formulation(FED_BATCH, parse_setting(setting))


def test_overlays_merge_key_by_key():
    overlay = {"species": {"S": {"guess": 2}, "X": 0.2}, "parameters": {"Ks": {"guess": 1}, "Y": {"value": 0.5}}}
    before = copy.deepcopy(FED_BATCH)
    f = fho.load_formulation(FED_BATCH, overlay)
    assert (f.species["S"].guess, f.species["S"].sd) == (2, 3)
    assert [q.estimated for q in (f.species["X"], f.parameters["Ks"], f.parameters["Y"])] == [False, True, False]
    assert before == FED_BATCH


def test_the_users_overlay_comes_after_the_runs(tmp_path):
    growth_run().to_csv(tmp_path / "run.csv", index=False)
    (tmp_path / "run.toml").write_text("species.X.guess = 3\nparameters.mu.guess = 0.4\n")
    used = fho.estimate(fho.load_formulation(GROWTH, {"species": {"X": {"guess": 2}}}), tmp_path).formulation
    assert (used.species["X"].guess, used.parameters["mu"].guess) == (2, 0.4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_and_crlf_load(tmp_path, encoding):
    source = FORMULATIONS / "yeast.toml"
    (tmp_path / "f.toml").write_text(source.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert fho.load_formulation(tmp_path / "f.toml").content == fho.load_formulation(source).content


def test_a_model_past_the_limit_is_refused():
    with pytest.raises(fho.InputError, match="over the limit of 100"):
        fho.load_formulation({"species": {f"x{k}": 1 for k in range(101)}})


def _keys(table):
    for key, value in table.items():
        yield (key,)
        yield from ((key, *inner) for inner in (_keys(value) if isinstance(value, dict) else ()))


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    st.sampled_from([*_keys(FED_BATCH), ("data",), ("methods",), ("plant",), ("simulation", "every")]),
    st.recursive(
        st.floats() | st.integers() | st.booleans() | st.sampled_from(["", "S", "V", "x y"]),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["guess", "S", ""]), inner),
        max_leaves=3,
    ),
)
def test_any_value_in_any_place_loads_or_is_refused(path, value):
    for key in reversed(path):
        value = {key: value}
    try:
        assert fho.load_formulation(FED_BATCH, value).species
    except fho.InputError as error:
        assert str(error).startswith("formulation")
