"""Find the header of a spreadsheet, and the columns that hold the keys of a node."""

import io
import re
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from rareq.errors import ModelError
from rareq.io.tables import KEYWORD_KEYS, MEANS, keyword, node_key
from rareq.model import checks

DELIMITERS = ",;\t|"
FIRST_FIELDS = ("name", *MEANS, "servers", "capacity")
"""Those of format 1. Any other heading that is a node's name too routes to that node, as it did then."""
FIELDS = (*FIRST_FIELDS, *MEANS.values(), "service_cv", "distribution", *KEYWORD_KEYS.values())
MAX_COLUMNS = checks.MAX_NODES + 100
HEADER_WITHIN = 100
"""The header is looked for in this many lines that are not empty."""


class Found(NamedTuple):
    fields: int
    delimiter: str
    line: int


def find_header(text: str) -> Found | None:
    """Return the delimiter and the line that show the most field names. Whatever is above that line is a title."""
    filled = ((number, line) for number, line in enumerate(io.StringIO(text), 1) if line.strip(DELIMITERS + " \n"))
    best, most = None, (0, 0)
    for number, line in islice(filled, HEADER_WITHIN):
        for delimiter in DELIMITERS:
            cells = {cell.strip(' "\n') for cell in line.split(delimiter, MAX_COLUMNS)}
            words = [cell for cell in cells if len(cell) < 100 and cell.lower() != cell.upper()]
            # Of two lines that show as many, the one with the proper spellings wins.
            found = tuple(len({*map(key, words)} & {*FIELDS}) for key in (_without_unit, keyword))
            if found > most:
                most, best = (found[0], found[1]), Found(found[0], delimiter, number)
        if most[1] > len(MEANS):
            break
    return best


def _without_unit(heading: str) -> str:
    return node_key(re.split(r"[(\[/]| (?:per|in) ", heading)[0])


def field_columns(
    headings: list[str], line: int, is_node: Callable[[str], bool] = lambda word: False
) -> dict[str, int]:
    """Return the first column that each field heads. A later one so headed routes to a node of that name."""
    columns: dict[str, int] = {}
    for key in (keyword, node_key):
        for column, heading in enumerate(headings):
            if (field := key(heading)) in FIELDS and (keyword(heading) in FIRST_FIELDS or not is_node(heading)):
                columns.setdefault(field, column)
    for rate, mean in MEANS.items():
        if rate not in columns and mean not in columns:
            raise ModelError(f"The header on line {line} lacks the column {rate!r}.{_hint(headings, rate, mean)}")
    return columns


def _hint(headings: list[str], rate: str, mean: str) -> str:
    for heading in headings:
        if (field := _without_unit(heading)) in (rate, mean):
            return (
                f" Rename {checks.shown(heading)} to {field!r}, once all rates and times are in one unit of time: "
                "units are not converted."
            )
    for heading in headings:
        if node_key(heading) not in FIELDS and (rate in keyword(heading) or checks.nearest(heading, [rate])):
            return f" Is {checks.shown(heading)} meant to be {rate!r}, a rate, or {mean!r}, a mean?"
    return ""
