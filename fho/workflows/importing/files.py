"""The text of the files that an import reads."""

import codecs
import re
from pathlib import Path

from fho.errors import InputError

MAX_BYTES = 20_000_000  # ten times a richly annotated model with as many reactions as a formulation can have


def read_text(path: Path) -> str:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: it is no file. Give an SBML file, or a PEtab problem's YAML.")
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: cannot read it ({getattr(error, 'strerror', error)}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_BYTES // 10**6} MB for an import. Is it the right file?")
    if raw.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{path}: it is an archive. Unpack it, and give the SBML file or the PEtab problem's YAML.")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # only names and notes can differ by that
        return raw.decode("latin-1")


def is_xml(path: Path) -> bool:
    return path.suffix.lower() not in (".yaml", ".yml") and bool(re.match(r"\s*<", read_text(path)))
