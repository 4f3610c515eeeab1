"""Pages that open with no network: the templates, with Plotly's script inlined."""

import math
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

TEMPLATES = Path(__file__).parent / "templates"


@cache
def plotly_script() -> str:
    """Read from the package's folder, which is much quicker than importing `plotly.offline`."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("reports need plotly: pip install plotly")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def number(value: float | None, digits: int = 4) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.0f} %"


@cache
def environment() -> Environment:
    """Everything is escaped, and `tojson` writes strict JSON that cannot close its script element."""
    templates = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    templates.filters |= {"number": number, "percent": percent}
    return templates


def fill(template: str, **content: Any) -> str:
    return environment().get_template(template).render(plotly=plotly_script(), **content)
