"""Read numbers that may have a decimal comma or thousands marks, and refuse to guess between the two."""

import re
from collections.abc import Iterable

from rareq.errors import ModelError
from rareq.model import checks


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019\u00a0\u2009\u202f]\d{{3}})+"
    return re.compile(
        rf"([+-]?(?=[{decimal}]?\d)(?:{grouped}|\d*))(?:[{decimal}](\d*))?(?:[eE]([+-]?\d{{1,4}}))?", re.ASCII
    )


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
"""A number's whole part, fraction and exponent, under each decimal mark."""
PLAIN = re.compile(r"\d+|(?:0[.,]\d+|\d[.,]\d{4,})(?:[eE][+-]?\d+)?", re.ASCII)
"""Most cells of a large file, which can be read only one way and so need less work."""


class Numerals:
    """The numbers of one file. Those that can be read only one way show how to read the ones like 1,250."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        marks: set[str] = set()
        for cell in set(cells):
            # Most cells can add nothing to what is known, and are passed over without being parsed.
            if ("." in cell and "." not in marks) or ("," in cell and "," not in marks):
                readings = _readings(cell.removesuffix("%").rstrip())
                marks |= readings.keys() if len(readings) == 1 else set()
        self._mark = marks.pop() if len(marks) == 1 else None
        # Semicolons are the sign of a country that may write a thousand as 1.000.
        self._point_is_usual = not marks and delimiter != ";"

    def read(self, cell: str, *, percent: bool) -> float:
        """Return a cell's value. With `percent`, 25% is 0.25."""
        if PLAIN.fullmatch(cell):
            return float(cell.replace(",", "."))
        scaled = percent and cell.endswith("%")
        readings = _readings(cell[:-1].rstrip() if scaled else cell, -2 if scaled else 0)
        if not readings:
            raise ModelError(f"{checks.shown(cell)} is not a number. Write it without units, such as 0.25.")
        if len(set(readings.values())) == 1:
            return readings.popitem()[1]
        if self._mark:
            return readings[self._mark]
        if self._point_is_usual and "." in cell:
            return readings["."]
        small, large = sorted(readings.values(), key=abs)
        raise ModelError(
            f"{checks.shown(cell)} is ambiguous: it is {small:g} if that is a decimal mark, and {large:g} if it is a "
            "thousands mark. Add a fourth decimal, or leave out the thousands mark."
        )


def _readings(cell: str, shift: int = 0) -> dict[str, float]:
    """Return the value, times 10 ** shift, under each decimal mark that makes the cell a number."""
    readings = {}
    for mark, pattern in PATTERNS.items():
        if found := pattern.fullmatch(cell):
            whole, fraction, exponent = found.groups("0")
            readings[mark] = float(f"{re.sub(r'[^-0-9]', '', whole)}.{fraction}e{int(exponent) + shift}")
    return readings
