"""What a monitor was asked to do, in a form that tells a changed formulation from a reworded one."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from fho.errors import InputError
from fho.process.formulation import Formulation
from fho.process.overlays import merge
from fho.process.symbolic import ENGINE_LOCK
from fho.runs.evidence import Evidence
from fho.workflows.loading import FormulationSource, formulation_for, load_formulation
from fho.workflows.methods import make_estimator
from fho.workflows.monitor.record import RecordError
from fho.workflows.online.tracker import Tracker
from fho.workflows.predicted import with_readings, without_readings
from fho.workflows.result import check_clock_is_free

_LABELLED = ("species", "parameters", "reactor", "inputs", "measurements", "reactions")  # tables of what has a label


@dataclass(frozen=True)
class Settings:
    """Make one with `Settings.read`."""

    formulation: Formulation  # with the run's run.toml
    run: Path
    method: str
    held_out: tuple[str, ...]
    asked: tuple[Formulation, str | None]  # the formulation and the method, before run.toml had its say
    name: str | None = None  # of the run, where its files hold several
    clock: bool = False  # states.csv gets the column `clock`

    @classmethod
    def read(
        cls,
        source: FormulationSource,
        run: Path,
        method: str | None = None,
        hold_out: Iterable[str] = (),
        name: str | None = None,
        clock: bool = False,
    ) -> "Settings":
        asked, held_out = load_formulation(source), tuple(hold_out)
        formulation = formulation_for(asked, run, name)
        if not formulation.measurements:
            raise InputError(f"{formulation.origin}: nothing is measured. Add a [measurements.NAME] table.")
        if clock:
            check_clock_is_free(formulation)
        settings = cls(formulation, run, method or formulation.estimator.method, held_out, (asked, method), name, clock)
        settings.tracker()  # a method that does not apply is refused before any folder is made
        return settings

    def reread(self) -> "Settings":
        """With the run.toml of now."""
        return self.read(self.asked[0], self.run, self.asked[1], self.held_out, self.name, self.clock)

    @cached_property
    def seen(self) -> Formulation:
        """What the estimator is given: nothing that is held out, and a definition for each sensor's reading."""
        return with_readings(self.formulation.without(self.held_out), self.formulation.measurements)

    def tracker(self) -> Tracker:
        with ENGINE_LOCK:
            return Tracker(make_estimator(self.seen, self.method))

    def columns(self) -> list[str]:
        """Those of a row."""
        row = self.tracker().advance(Evidence.gather(self.seen, {}), 0.0)
        return list(without_readings(pd.DataFrame([row])))

    @cached_property
    def flat(self) -> dict[str, str]:
        """Each value by its dotted key. A label is only for plots, and may change."""
        flags = {"--hold-out": sorted(set(self.held_out)), "--clock": self.clock and "given"}
        chosen = {"estimator": {"method": self.method}} | {flag: value for flag, value in flags.items() if value}
        return dict(_flattened(merge(self.formulation.content, chosen)))

    def require_same(self, recorded: Mapping[str, str], folder: Path) -> None:
        # S = 10 is S = { value = 10 }, as it must be written to take a label.
        old, new = ({key.removesuffix(".value"): text for key, text in flat.items()} for flat in (recorded, self.flat))
        changes = [
            f"{key} was {old.get(key, 'not set')[:60]} and is now {new.get(key, 'not set')[:60]}"
            for key in sorted(old.keys() | new.keys())
            if old.get(key) != new.get(key)
        ]
        if changes:
            more = f"; and {len(changes) - 3} more" if len(changes) > 3 else ""
            raise RecordError(
                f"{folder}: the formulation has changed since this record began: {'; '.join(changes[:3])}{more}. "
                "Change it back, or start a new record in another folder with --out."
            )


def _flattened(table: Mapping[str, Any], *path: str) -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value, *path, key)
        elif not (key == "label" and len(path) == 2 and path[0] in _LABELLED):
            yield ".".join([*path, key]), _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
