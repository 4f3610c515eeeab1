"""Small SBML models and PEtab problems, written by libSBML from a few words each."""

from itertools import pairwise

import libsbml
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import fho


def _math(element, formula):
    tree = libsbml.parseL3Formula(str(formula))
    assert tree is not None, formula
    element.setMath(tree)


def _with(element, **attributes):
    for key, value in attributes.items():
        assert getattr(element, f"set{key}")(value) == libsbml.LIBSBML_OPERATION_SUCCESS, key
    return element


def sbml(species, parameters=(), reactions=(), compartments=None, level=(3, 2), **more):
    """A species is its concentration, or a dict of attributes. A reaction is (stoichiometry, law, local parameters).

    `more` has `functions`, `initial`, `rules` and `rates` by name, `algebraic` as a list, and `events` as
    (trigger, assignments, options).
    """
    document = libsbml.SBMLDocument(*level)
    model, compartments = _with(document.createModel(), Id="model"), compartments or {"c": 1}
    moved = {
        *more.get("rules", ()),
        *more.get("rates", ()),
        *(x for e in more.get("events", {}).values() for x in e[1]),
    }
    for name, formula in more.get("functions", {}).items():
        _math(_with(model.createFunctionDefinition(), Id=name), formula)
    for name, size in compartments.items():
        _with(model.createCompartment(), Id=name, Size=size, Constant=name not in moved, SpatialDimensions=3)
    for name, entry in species.items():
        usual = {"Compartment": next(iter(compartments)), "HasOnlySubstanceUnits": False, "BoundaryCondition": False}
        own = entry if isinstance(entry, dict) else {"InitialConcentration": entry}
        _with(model.createSpecies(), Id=name, Constant=False, **usual | own)
    for name, value in dict(parameters).items():
        _with(model.createParameter(), Id=name, Value=value, Constant=name not in moved)
    for name, (stoichiometry, law, *local) in dict(reactions).items():
        reaction = _with(
            model.createReaction(), Id=name, Reversible=True, **({"Fast": False} if level < (3, 2) else {})
        )
        for x, count in stoichiometry.items():
            reference = reaction.createProduct() if count > 0 else reaction.createReactant()
            _with(reference, Species=x, Stoichiometry=abs(count), **({"Constant": True} if level[0] > 2 else {}))
        _math(kinetics := reaction.createKineticLaw(), law)
        for x, value in (local[0] if local else {}).items():
            _with(kinetics.createLocalParameter() if level[0] > 2 else kinetics.createParameter(), Id=x, Value=value)
    for name, formula in more.get("initial", {}).items():
        _math(_with(model.createInitialAssignment(), Symbol=name), formula)
    for key, create in (("rules", model.createAssignmentRule), ("rates", model.createRateRule)):
        for name, formula in more.get(key, {}).items():
            _math(_with(create(), Variable=name), formula)
    for formula in more.get("algebraic", ()):
        _math(model.createAlgebraicRule(), formula)
    for name, (trigger, assignments, *options) in more.get("events", {}).items():
        options = options[0] if options else {}
        event = _with(model.createEvent(), Id=name, UseValuesFromTriggerTime=options.get("from_trigger", True))
        _math(_with(event.createTrigger(), InitialValue=not options.get("armed"), Persistent=True), trigger)
        for key in options.keys() & {"Delay", "Priority"}:
            _math(getattr(event, f"create{key}")(), options[key])
        for x, formula in assignments.items():
            _math(_with(event.createEventAssignment(), Variable=x), formula)
    return document


def written(folder, document):
    (path := folder / "model.xml").write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return path


def petab(folder, document, version=1, **tables):
    """Each table is text, with blanks between its cells and a - for an empty one."""
    written(folder, document)
    for kind, text in tables.items():
        rows = ([cell * (cell != "-") for cell in line.split()] for line in text.strip().splitlines())
        (folder / f"{kind}.tsv").write_text("".join("\t".join(row) + "\n" for row in rows))
    listed = [f"{kind}_files: [{kind}.tsv]" for kind in tables if version == 2 or kind != "parameter"]
    if version == 1:
        problem = ", ".join([*listed, "sbml_files: [model.xml]"])
        lines = ["format_version: 1", "parameter_file: parameter.tsv", f"problems: [{{{problem}}}]"]
    else:
        lines = ["format_version: 2.0.0", "model_files: {m: {language: sbml, location: model.xml}}", *listed]
    (path := folder / "problem.yaml").write_text("\n".join(lines))
    return path


def course(folder, document, times):
    """The imported model's states and definitions at these times."""
    formulation = fho.import_model(written(folder, document), folder / "out", fixed=True, force=True).formulation
    watched = {"measurements": {"y": {"expression": next(iter(formulation.species)), "sd": 1}}}
    states = fho.estimate(fho.load_formulation(formulation, watched), pd.DataFrame({"t": times, "y": 1.0})).states
    return states.set_index("t").loc[times]


def integrated(change, start, times, jumps=None):
    """By SciPy, one row for each state. `jumps` has a function of the state for each time where something breaks."""
    edges, state, columns = [0, *sorted(jumps or ()), times[-1] + 1], np.array(start, dtype=float), []
    for begin, end in pairwise(edges):
        inside = lambda t, x, a=begin, b=end: change(np.clip(t, a + 1e-12, b - 1e-12), *x)  # noqa: E731
        path = solve_ivp(inside, (begin, end), state, "DOP853", dense_output=True, rtol=1e-11, atol=1e-13)
        columns += [path.sol(t) for t in times if begin <= t < end]
        state = np.array((jumps or {}).get(end, lambda *x: x)(*path.y[:, -1]), dtype=float)
    return np.array(columns).T


def log_likelihood(imported):
    runs = fho.find_runs(imported.formulation, imported.run).values()
    return sum(fho.estimate(imported.formulation, run).summary["log_likelihood"] for run in runs)
