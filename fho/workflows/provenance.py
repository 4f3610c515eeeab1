"""What a result was made from: enough to tell whether two differ by their code, their settings or their data."""

import math
from datetime import date, time
from typing import Any

from fho.process.formulation import Formulation
from fho.runs.run import Run
from fho.version import version
from fho.workflows.output import distinct_names


def made_from(formulation: Formulation, *runs: Run) -> dict[str, Any]:
    """The `made_from` of a summary.json, as strict JSON. Its `formulation` can be loaded again as it stands.

    The files of several runs are named with their folders, and have a `start` only if they agree on it.
    """
    digests = dict.fromkeys(pair for run in runs for pair in run.files.items())
    names = distinct_names(label if len(runs) > 1 else label.rpartition("/")[2] for label, _ in digests)
    starts = {run.start for run in runs} if runs else {formulation.data.start}
    return {
        "version": version(),
        "formulation": _strict(formulation.content),
        "files": {name: digest for name, (_, digest) in zip(names, digests, strict=True)},
        "start": _strict(starts.pop()) if len(starts) == 1 else None,
    }


def _strict(content: Any) -> Any:
    """JSON has neither dates nor infinity, so they become the text that TOML has for them."""
    if isinstance(content, dict):
        return {key: _strict(value) for key, value in content.items()}
    if isinstance(content, list):
        return list(map(_strict, content))
    if isinstance(content, date | time):
        return content.isoformat()
    return str(content) if isinstance(content, float) and not math.isfinite(content) else content
