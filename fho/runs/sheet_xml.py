"""What calamine does not tell of an xlsx sheet: it shows errors and uncalculated formulas as empty cells."""

import html
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from functools import reduce
from xml.etree import ElementTree

Place = tuple[int, int]  # row and column, from 0

_CELL = re.compile(rb"<(?:\w+:)?c(\s[^>]*)?(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_VALUE = re.compile(rb"<(?:\w+:)?v(?:\s[^>]*)?(?<!/)>([^<]+)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_TYPE = re.compile(rb"""\st=["'](\w+)""")
_ADDRESS = re.compile(rb"""\sr=["']([A-Z]+)(\d+)["']""")
_FILLED = re.compile(rb"""r=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""")
_ERROR = re.compile(rb"""t=["']e["']""")


@dataclass(frozen=True)
class SheetFacts:
    cells: int = 0  # from A1 to the last row and column in use, all of which calamine would hold in memory
    errors: dict[Place, str] = field(default_factory=dict)
    uncalculated: list[Place] = field(default_factory=list)


def sheet_facts(archive: zipfile.ZipFile, title: str) -> SheetFacts:
    if (part := _part(archive, title)) is None:
        return SheetFacts()
    xml = archive.read(part)
    letters, height = {b"A"}, 0
    for found in _FILLED.finditer(xml):
        letters.add(found[1])
        height = max(height, int(found[2]))
    facts = SheetFacts(height * max(map(_column, letters)))
    for cell in _CELL.finditer(xml) if _ERROR.search(xml) or _FORMULA.search(xml) else ():
        attributes, content = cell[1] or b"", cell[2]
        kind, value = _TYPE.search(attributes), _VALUE.search(content)
        error = value is not None and kind is not None and kind[1] == b"e"
        # A formula whose result is the empty text has the type "str".
        lacking = not value and _FORMULA.search(content) and not (kind and kind[1] in (b"str", b"inlineStr"))
        if (error or lacking) and (address := _ADDRESS.search(attributes)):
            place = int(address[2]) - 1, _column(address[1]) - 1
            if value:
                facts.errors[place] = html.unescape(value[1].decode(errors="replace"))
            else:
                facts.uncalculated.append(place)
    return facts


def _column(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _part(archive: zipfile.ZipFile, title: str) -> str | None:
    """The sheet's file in the archive. The strict format has other namespaces, so they are ignored."""
    names = {name.casefold().replace("\\", "/"): name for name in archive.namelist()}
    parts = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not all(part in names for part in parts):
        return None
    book, links = (ElementTree.fromstring(archive.read(names[part])) for part in parts)
    sheets = [sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == title]
    ids = [value for sheet in sheets for key, value in sheet.items() if key.endswith("}id")]
    for target in (link.get("Target", "") for link in links if link.get("Id") in ids):
        return names.get(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/").casefold())
    return None
