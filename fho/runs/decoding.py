"""Bytes as lines of text."""

import codecs
import re
from collections.abc import Iterable

from fho.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950", "cp850")
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
GUESSED = "Windows-1252"


def check_encoding(encoding: str | None) -> None:
    try:
        b"t,S\n".decode(encoding or "utf-8", "replace")
    except (LookupError, ValueError):
        raise InputError(f'data.encoding: "{encoding}" is no known encoding. Try "cp1252" or "utf-8".') from None


def detect_encoding(head: bytes, stated: str | None = None, names: Iterable[str] = ()) -> str:
    """What the bytes show, else the stated encoding, else the code page in which they spell the most of `names`."""
    if marked := next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None):
        return marked
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if stated:
            return stated
        foreign = [name.casefold() for name in names if not name.isascii()]
        if not foreign:
            return GUESSED
        texts = {page: decode(head, page).casefold() for page in (GUESSED, *_CODE_PAGES)}
        return max(texts, key=lambda page: sum(name in texts[page] for name in foreign))
    return "utf-8"


def decode(data: bytes, encoding: str) -> str:
    if encoding not in ("utf-8", GUESSED):
        return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:  # a file that two programs wrote to can hold both
        return data.decode(errors="surrogateescape").translate(_STRAY)


def split_lines(data: bytes, encoding: str) -> list[str]:
    text = decode(data, encoding).replace("\0", "").replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def raw_lines(data: bytes) -> list[bytes]:
    """The lines of a file, byte for byte, with their ends."""
    encoding = detect_encoding(data[:400])
    if len("\n".encode(encoding)) == 1:
        return data.splitlines(keepends=True)
    return [line.encode(encoding) for line in _LINE.findall(data.decode(encoding, "replace"))]


def line_ends(data: bytes) -> tuple[bytes, bytes]:
    """Line feed and carriage return, as this file writes them."""
    encoding = detect_encoding(data[:400])
    return "\n".encode(encoding), "\r".encode(encoding)


def whole_lines(data: bytes) -> bytes:
    """Up to the last line end."""
    ends = line_ends(data)
    width = len(ends[0])
    stop = len(data) - len(data) % width
    while stop > 0:
        last = max(data.rfind(end, 0, stop) for end in ends)
        if last >= 0 and last % width == 0:
            return data[: last + width]
        stop = last + width - 1 if last > 0 else 0
    return b""
