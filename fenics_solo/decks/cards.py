"""A deck as cards: each a keyword, its parameters and its lines of data."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import MeshError

_DEEPEST = 20  # files within files: more is a circle
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]))")  # its exponents: 1d3, and 1.0-100
_PARAMETER = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass
class Card:
    """The `keyword` and the names of the `parameters` are in capitals, with no blanks.

    `text` is the card as it was written, with its comments. `places` are where its lines are.
    """

    keyword: str
    parameters: dict[str, str]
    place: tuple[Path, int]
    text: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    places: list[tuple[Path, int]] = field(default_factory=list)

    def fault(self, cause: str, row: int | None = None) -> MeshError:
        path, number = self.place if row is None else self.places[row]
        return MeshError(f"*{self.keyword} on line {number} of {path.name}: {cause}")

    def name(self, parameter: str) -> str:
        """Return a parameter that is needed, as CalculiX compares it."""
        if not self.parameters.get(parameter):
            raise self.fault(f"it needs {parameter}=")
        return key(self.parameters[parameter])

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each line's number and its entries, but for empty ones at its end."""
        for row, line in enumerate(self.lines):
            if entries := line.rstrip(", \t"):
                yield row, [entry.strip() for entry in entries.split(",")]

    def numbers(self, row: int, entries: Sequence[str]) -> list[float]:
        """An empty entry is zero."""
        try:
            return [float(entry or 0) for entry in entries]
        except ValueError:
            return [self._number(row, entry) for entry in entries]

    def _number(self, row: int, entry: str) -> float:
        try:
            return float(
                _FORTRAN.sub("e", "".join(entry.split()), 1) if _is_fortran(entry) else entry or 0
            )
        except ValueError:
            raise self.fault(f"{entry!r} is no number. Entries are parted by commas", row) from None


def _is_fortran(entry: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.]+([dD][-+]?|[-+])\d+", entry))


def key(name: str) -> str:
    return "".join(name.split()).strip('"').upper()


def read_cards(path: Path) -> list[Card]:
    """Included files take their places. Comments before the first keyword are dropped."""
    cards: list[Card] = []
    continued = False
    for place, line in _lines(path, path.parent, 0):
        plain = line.strip()
        if plain.startswith("*") and not plain.startswith("**"):
            keyword, parameters = _head(plain)
            cards.append(Card(keyword, parameters, place))
            continued = plain.endswith(",")
        elif cards and plain and not plain.startswith("**"):
            if continued and "=" in plain:
                cards[-1].parameters |= _head(f"*,{plain}")[1]
            else:
                cards[-1].lines.append(plain)
                cards[-1].places.append(place)
            continued &= "=" in plain and plain.endswith(",")
        if cards:
            cards[-1].text.append(line)
    return cards


def _head(line: str) -> tuple[str, dict[str, str]]:
    keyword, _, rest = line[1:].partition(",")
    pairs = (entry.partition("=") for entry in _PARAMETER.findall(rest) if entry.strip())
    return key(keyword), {key(name): value.strip().strip('"') for name, _, value in pairs}


def _lines(path: Path, folder: Path, depth: int) -> Iterator[tuple[tuple[Path, int], str]]:
    raw = path.read_bytes()
    # Comments may be in any 8-bit code, and are written again as they were.
    text = raw.decode(json.detect_encoding(raw), "surrogateescape")
    for number, line in enumerate(re.split("\r\n?|\n", text), 1):
        is_keyword = line.lstrip()[:1] == "*" and line.lstrip()[1:2] != "*"
        keyword, parameters = _head(line.strip()) if is_keyword else ("", {})
        if keyword != "INCLUDE":
            yield (path, number), line
        if keyword == "INCLUDE" or (keyword in ("NODE", "ELEMENT") and "INPUT" in parameters):
            card = Card(keyword, parameters, (path, number))
            name = parameters.get("INPUT", "").replace("\\", "/")
            found = next((p for p in (folder / name, path.parent / name) if p.is_file()), None)
            if found is None or depth > _DEEPEST:
                raise card.fault("it includes itself" if found else f"there is no file {name!r}")
            yield from _lines(found, folder, depth + 1)
