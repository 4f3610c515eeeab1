"""Which release this is."""

from functools import cache


@cache
def version() -> str:
    from importlib import metadata  # it takes longer to import than `fho` does

    try:
        return metadata.version("fho")
    except metadata.PackageNotFoundError:
        return "unknown"
