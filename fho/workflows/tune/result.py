"""What `fho.tune` returns, and its files."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from fho.process.formulation import Formulation
from fho.workflows.calibrated import toml_text
from fho.workflows.output import check_results_folder, json_text, write_files
from fho.workflows.tune.choices import Key, lookup
from fho.workflows.tune.lessons import with_comments
from fho.workflows.tune.past import Content

OPENING = "Written by fho tune"


@dataclass(frozen=True, repr=False)
class Tuning:
    """`formulation` is tuned.toml, ready for the next batch, and `summary` is summary.json."""

    given: Formulation
    formulation: Formulation
    summary: dict[str, Any]
    samples: dict[str, tuple[pd.DataFrame, pd.DataFrame]]  # each run's held-out ones, before and after
    caveats: tuple[str, ...]  # the warnings that are about the formulation, and go with it

    def __repr__(self) -> str:
        runs, warnings = len(self.summary["runs"]), len(self.summary["warnings"])
        return f"<Tuning on {runs} run{'s' * (runs > 1)} for {self.summary['method']}: {warnings} warnings>"

    def save(self, folder: str | PathLike[str], report: bool = True) -> Path:
        """Write tuned.toml, summary.json and report.html."""
        from fho.report.tune import render

        check_results_folder(folder)
        page = render(self.given, self.summary, self.samples) if report else None
        files = {"tuned.toml": self._toml(), "summary.json": json_text(self.summary), "report.html": page}
        return write_files(folder, files)

    def _toml(self) -> str:
        summary, given, content = self.summary, self.given.content, self.formulation.content
        header = [f"{OPENING}, for following a batch without {' and '.join(summary['held_out'])}."]
        for name, entry in (summary["after"] or {}).items():
            if entry["rmse"] is not None:
                header.append(
                    f"On runs that the tuning did not see, {name} was off by {entry['rmse']:.2g} and its band held "
                    f"{entry['coverage']:.0%} of the assays."
                )
        header += [f"WARNING: {caveat}" for caveat in self.caveats]
        body = re.sub(rf"\A# {OPENING}.*\n(#.*\n)*\n", "", toml_text(content, self.given.origin))
        changed = [key for key in _keys(content) if lookup(given, key) != lookup(content, key)]
        return toml_text({}, "", header) + with_comments(body, given, changed).strip("\n") + "\n"


def _keys(content: Content) -> Iterator[Key]:
    for name, entry in content.items():
        yield from ((name, *key) for key in _keys(entry)) if isinstance(entry, Mapping) else [(name,)]
