"""The number and the stamp in an MQTT message. Each function raises ValueError with the cause."""

import json
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from fho.runs.cells import quoted
from fho.workflows.monitor.links.tables import EPOCH

MAX_BYTES = 2**20
ABSENT = object()


def decoded(payload: bytes) -> Any:
    """JSON, or else text."""
    if len(payload) > MAX_BYTES:
        raise ValueError(f"its message is past the limit of {MAX_BYTES // 2**20} MB")
    text = payload.decode("utf-8-sig", "replace").rstrip("\0")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def lookup(content: Any, key: str) -> Any:
    """`a.b` is the key of that name, or else `b` within `a`. In a list, places count from 0."""
    if isinstance(content, dict) and key in content:
        return content[key]
    for part in key.split("."):
        if isinstance(content, list) and part.isdecimal() and int(part) < len(content):
            content = content[int(part)]
        elif isinstance(content, dict) and part in content:
            content = content[part]
        else:
            return ABSENT
    return content


def number(content: Any) -> float:
    """True is 1, as for a pump that runs."""
    if isinstance(content, int | float) or (isinstance(content, str) and "_" not in content):
        with suppress(ValueError, OverflowError):
            return float(content)
    hint = ". Name its key with value" if isinstance(content, dict) else ""
    raise ValueError(f"{shown(content)} is no number{hint}")


def stamp(content: Any) -> datetime:
    """ISO 8601, or Unix time in s, ms, µs or ns. No two of those units give a date in this century."""
    with suppress(ValueError, OverflowError):
        count = number(content)
        unit = next((unit for unit in (1, 1e3, 1e6, 1e9) if 1e9 < count / unit < 4e9), None)
        if unit:
            return EPOCH + timedelta(seconds=count / unit)
    if isinstance(content, str) and ":" in content:
        with suppress(ValueError):
            return datetime.fromisoformat(content.strip())
    raise ValueError(f"its stamp {shown(content)} is neither like 2024-11-24T10:06:00Z nor a Unix time")


def shown(content: Any) -> str:
    return quoted(content if isinstance(content, str) else json.dumps(content, ensure_ascii=False))
