"""Warnings about runs that were read without fault: what is lacking, what was assumed, and what does not agree."""

import re
from collections.abc import Iterator, Mapping

from fho.process.formulation import Formulation
from fho.process.names import derived, needs
from fho.process.schedule import values_before
from fho.runs.run import Run
from fho.runs.timing import list_headers

# Spellings of one amount per volume, by the first. Only these are sure enough to hold against a formulation's unit.
_SAME = [
    "g/l mg/ml kg/m3",
    "mg/l μg/ml ug/ml ppm",
    "μg/l ug/l ng/ml",
    "mol/l",
    "mm mmol/l mol/m3",
    "μm um μmol/l umol/l",
]
_CONCENTRATIONS = {unit: row.split()[0] for row in _SAME for unit in row.split()}
_DENSITY = re.compile(r"od\d*(nm)?")
_LATE = 0.02  # of the run. A log that begins sooner leaves too little time for what came before to matter


def cautions(formulation: Formulation, run: Run) -> Iterator[str]:
    end = 0.0
    for name, measurement in formulation.measurements.items():
        t = run.columns[measurement.series].t
        end = max(end, t.max(initial=0.0))
        if early := int((t < 0).sum()):
            yield f"{name}: {early} of its {len(t)} samples came before t = 0, and did not count."
        if early == len(t):
            yield f"{name} has no samples in this run."
        species = formulation.species.get(measurement.expression.text.strip())
        stated, written = measurement.unit or (species.unit if species else ""), run.units.get(measurement.series, "")
        if measurement.scale == 1 and _clash(stated, written):
            yield (
                f"measurements.{name} is in {stated}, but its column is in {written}, and no unit is converted. "
                "Give it the scale from one to the other."
            )
    exchanged = needs(derived(formulation), (x for term in formulation.exchange.values() for x in term.names))
    for name, before in values_before(formulation).items():
        entry = formulation.inputs[name]
        if (before == 0 or name in exchanged) and entry.before is None and entry.column:
            series = run.columns[entry.series]
            trifle = _LATE * abs(series.values).max(initial=0.0) if entry.cumulative else 0.0  # such as a first dose
            if len(series.t) and series.t[0] > _LATE * end and abs(series.values[0]) > trifle:
                taken = 0.0 if entry.cumulative or before == 0 else entry.scale * series.values[0]
                total = f", when its total is already {series.values[0]:g}" * entry.cumulative
                yield (
                    f"inputs.{name} has no reading before t = {series.t[0]:g}{total}, and was taken as {taken:g} until "
                    f"then. If that is right, say so with before = {taken:g}; if not, give the value that it had."
                )


def mixed_units(runs: Mapping[str, tuple[Formulation, Run]]) -> Iterator[str]:
    """A warning for each column whose header states one unit in some runs and another in others, at the same scale."""
    found: dict[tuple[str, float], dict[str, tuple[str, list[str]]]] = {}
    for name, (f, run) in runs.items():
        sources = {f"measurements.{x}": (m.series, m.scale) for x, m in f.measurements.items()}
        sources |= {f"inputs.{x}": (entry.series, entry.scale) for x, entry in f.inputs.items()}
        sources["reactor.withdrawn"] = f.reactor.withdrawn or "", f.reactor.withdrawn_scale
        sources |= {f"feeds.{x}.bolus": (feed.bolus or "", feed.bolus_scale) for x, feed in f.feeds.items()}
        for key, (series, scale) in sources.items():
            if unit := run.units.get(series):
                found.setdefault((key, scale), {}).setdefault(_folded(unit), (unit, []))[1].append(name)
    for (key, _), units in found.items():
        if len(units) > 1:
            stated = " and ".join(f"in {unit} in {list_headers(names, 4)}" for unit, names in units.values())
            yield (
                f"{key}: its column is {stated}, and no unit is converted. "
                "Give the runs that differ their own scale, under [runs.NAME] or in a run.toml."
            )


def _clash(one: str, other: str) -> bool:
    """Whether both are plainly units of a concentration, and not the same. Any optical density is like any other."""
    units = {"od" if _DENSITY.fullmatch(unit) else unit for unit in map(_folded, (one, other))}
    return len(units) == 2 and units <= {"od", *_CONCENTRATIONS}


def _folded(unit: str) -> str:
    """g/l, g / L, g L-1 and mg/mL are one unit."""
    spelt = "".join(unit.casefold().replace("⁻¹", "-1").replace("−", "-").replace("^", "").split())
    spelt = re.sub(r"[*·]?(m?l|h)-1", r"/\1", spelt)
    return _CONCENTRATIONS.get(spelt, spelt)
