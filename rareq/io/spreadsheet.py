"""Read a network from CSV, as people and spreadsheets save it: a row for each node."""

import csv
import io
import math
import re
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from rareq.errors import ModelError
from rareq.io.header import FIELDS, MAX_COLUMNS, field_columns, find_header
from rareq.io.numerals import PLAIN, Numerals
from rareq.io.reading import NodeFinder, too_many_nodes
from rareq.io.rounding import is_near_one, unrounded
from rareq.io.summaries import LAST_ROWS, PLAINLY_TOTAL, is_named_as_summary, summary_of
from rareq.io.tables import is_unbounded, node_key
from rareq.io.text import doubt, folded, located
from rareq.model import checks
from rareq.model.nodes import label

REMARKS = ("comment", "description", "note", "remark")
ROW_LABELS = ("", "#", "id", "index", "no", "no.", "nr", "nr.", "row", "unnamed: 0")
"""The headings of a column that numbers the rows."""
MISSING = ("NA", "N/A", "NaN", "NAN", "na", "n/a", "nan", "n.a.", "<NA>", "NULL", "null")
BLANKS = frozenset(("", "-", "\N{EN DASH}", "\N{EM DASH}", *MISSING))


class Row(NamedTuple):
    line: int
    cells: list[str]
    width: int  # With the empty cells at its end.


def parse_spreadsheet(text: str) -> dict[str, Any]:
    """Return the tables and lists that a TOML file of the same network would hold."""
    if not (found := find_header(text)):
        raise ModelError(
            "No header was found. One row must name the columns name, arrival and service (or service_time), "
            "with commas, semicolons or tabs between them."
        )
    rows = _rows(text, found.delimiter, found.line)
    header = next(rows)
    if len(header.cells) > MAX_COLUMNS:
        raise too_many_nodes()
    header, *body = _padded(header, _body(rows, header, field_columns(header.cells, header.line)))
    sheet = _Sheet(header, body, found.delimiter)
    nodes = [sheet.node(node) for node in range(len(body))]
    sheet.check_summaries()
    return {"nodes": nodes}


class _Sheet:
    """The rows below a header, and what each column means."""

    def __init__(self, header: Row, body: list[Row], delimiter: str) -> None:
        self._header, self._body = header, body
        fields = field_columns(header.cells, header.line)
        naming = fields["name"] if "name" in fields else _label_column(header, body, fields)
        self._names = None if naming is None else _names(body, header, naming)
        finder = NodeFinder(self._names, len(body))
        self._fields = field_columns(header.cells, header.line, lambda word: bool(finder.matches(word)))
        self._fields |= {} if naming is None else {"name": naming}
        self._routes = _routing_columns(header, body, self._fields, self._names)
        numeric = [column for key, column in self._fields.items() if key not in ("name", "distribution")]
        numeric += self._routes
        self._numerals = Numerals((row.cells[column] for row in body for column in numeric), delimiter)
        self._counts = {self._fields.get(key) for key in ("servers", "capacity", "batch")}
        self._shares = {*self._routes, self._fields.get("service_cv")}
        self._values = [{k: self._number(row, k) for k in numeric if row.cells[k] not in BLANKS} for row in body]

    def _number(self, row: Row, column: int) -> float:
        cell, whole = row.cells[column], column in self._counts
        if PLAIN.fullmatch(cell):
            return float(cell.replace(",", "."))
        if whole and is_unbounded(cell):
            return math.inf
        with located(f"line {row.line}, column {self._header.cells[column][:30]!r}"):
            return float(self._numerals.shown(cell, percent=column in self._shares, whole=whole))

    def _shown(self, node: int, column: int) -> Decimal:
        return self._numerals.shown(self._body[node].cells[column], percent=True)

    def node(self, node: int) -> dict[str, Any]:
        """Return a row as the table of a node."""
        row, values = self._body[node], self._values[node]
        if all(cell in BLANKS for cell in _service_cells(row, self._fields)):
            raise ModelError(f"line {row.line} has no service rate or time. Every row below the header must be a node.")
        law = row.cells[self._fields["distribution"]] if "distribution" in self._fields else ""
        return {
            **{key: values.get(column) for key, column in self._fields.items()},
            "name": self._names and self._names[node],
            "distribution": None if law in BLANKS else law,
            "routing": self._routing(node),
        }

    def _routing(self, node: int) -> dict[str, float]:
        columns = [column for column in self._routes if self._values[node].get(column)]
        chances = [self._values[node][column] for column in columns]
        if is_near_one(chances):
            what = f"The routing on line {self._body[node].line}"
            chances = unrounded([self._shown(node, column) for column in columns], what)
            if is_near_one(chances) and sum(chances) > 1:
                raise ModelError(f"{what} sums to {sum(chances):.15g}. A row may sum to at most 1.")
        return {self._routes[column]: chance for column, chance in zip(columns, chances, strict=True)}

    def check_summaries(self) -> None:
        """Refuse a row whose name and numbers show it to sum up the others, and doubt one that only looks so."""
        size, names = len(self._body), self._names or [""] * len(self._body)
        named = [node for node in range(size) if is_named_as_summary(names[node])][:LAST_ROWS]
        reached = {name for column, name in self._routes.items() if any(row.get(column) for row in self._values)}
        services = _service_columns(self._fields)
        summaries, known = set(named), tuple(names) if self._names else None
        for node in dict.fromkeys([*named, *range(max(size - LAST_ROWS, 0), size)]):
            if (names[node] or str(node)) in reached:
                continue
            others = [self._values[k] for k in range(size if node in named else node) if k not in summaries]
            kind, is_borne_out = summary_of(self._values[node], others, services, partial(self._shown, node))
            looks = f"line {self._body[node].line} looks like the {kind} of the other rows"
            if kind and node in named and (is_borne_out or folded(names[node]).rstrip(":s") in PLAINLY_TOTAL):
                raise ModelError(f"{looks}. Delete it, or rename the node.")
            if kind and (node in named or (is_borne_out and (node == size - 1 or size > LAST_ROWS))):
                doubt(f"{looks}, but is read as {label(known, node)}. If it is no node, delete it.")
                summaries.add(node)


def _service_columns(fields: dict[str, int]) -> list[int]:
    return [fields[key] for key in ("service", "service_time") if key in fields]


def _service_cells(row: Row, fields: dict[str, int]) -> list[str]:
    return [row.cells[column] for column in _service_columns(fields) if column < len(row.cells)]


def _rows(text: str, delimiter: str, first: int) -> Iterator[Row]:
    """Yield the rows that are not empty, from the line numbered `first` on, trimmed of spaces and empty ends."""
    # Only a quote that is never closed takes the added empty line into a row.
    lines, added = islice(io.StringIO(text + "\n\n"), first - 1, None), text.count("\n") + 2
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            line, width = first - 1 + reader.line_num, len(cells)
            if line == added and cells and "\n" in cells[-1].strip():
                opened = line + 1 - cells[-1].count("\n")
                raise ModelError(f"line {opened} opens a quote that is never closed. Close it, or remove it.")
            while cells and not cells[-1].strip():
                cells.pop()
            cells = [cell.strip() for cell in cells]
            if any(cell and cell not in MISSING for cell in cells):
                yield Row(line, cells, width)
    except csv.Error as error:
        raise ModelError(f"line {first - 1 + reader.line_num} is not CSV ({error}). Is a quote left open?") from None


def _body(rows: Iterator[Row], header: Row, fields: dict[str, int]) -> list[Row]:
    """Return the rows that are nodes."""
    width, body = header.width, []
    for row in rows:
        is_comment = row.cells[0].startswith("#") and not any(x[:1].isdigit() for x in _service_cells(row, fields))
        if not is_comment and row.cells != header.cells:
            body.append(row)
        if len(body) > checks.MAX_NODES:
            raise too_many_nodes()
    if not body:
        raise ModelError(f"There are no rows below the header on line {header.line}. Give one for each node.")
    # Blank cells at the end of every row are a habit. At the end of only some, a stray comma pushed them there.
    shortest = min(row.width for row in body)
    for row in body:
        if len(row.cells) > width or row.width > max(width, shortest):
            raise ModelError(
                f"line {row.line} has {row.width} cells, and the header has {width}. "
                "Put quotes round a name or a number that holds the delimiter, such as a decimal comma."
            )
    return body


def _padded(header: Row, body: list[Row]) -> list[Row]:
    """Return all the rows, each as wide as the last column that holds anything."""
    width = max(len(row.cells) for row in [header, *body])
    if width > MAX_COLUMNS:
        raise too_many_nodes()
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in [header, *body]]


def _label_column(header: Row, body: list[Row], fields: dict[str, int]) -> int | None:
    """Return the column, left of all fields, whose labels name the nodes, as the index of pandas or R does."""
    for column in range(min(fields.values())):
        labels = [row.cells[column] for row in body]
        if folded(header.cells[column]) not in ROW_LABELS or not all(labels) or labels == _numbers(0, len(body)):
            continue
        if labels != _numbers(1, len(body)):
            are_values = all(re.fullmatch(r"[\d.,]+", cell) and cell not in header.cells for cell in labels)
            return None if are_values and not header.cells[column] else column
        # Rows counted from 1 matter only to routing columns, and one headed 0 shows that those count from 0.
        targets = {k: heading for k, heading in enumerate(header.cells) if heading in labels}
        if not targets or "0" in header.cells:
            return None
        loops = [body[int(heading) - 1].cells[k] for k, heading in targets.items()]
        if str(len(body)) not in targets.values() and any(cell.strip("0.,") not in BLANKS for cell in loops):
            by_label = not any(re.fullmatch(r"1([.,]0*)?|100 ?%", cell) for cell in loops)  # Else nobody could leave.
            doubt(
                "The rows are numbered from 1, and the routing columns may count from 0 or from 1. They are read as "
                f"counting from {int(by_label)}. Add a column of names to settle it."
            )
            return column if by_label else None
        return column
    return None


def _numbers(first: int, count: int) -> list[str]:
    return [str(first + k) for k in range(count)]


def _names(body: list[Row], header: Row, column: int) -> list[str] | None:
    names = [row.cells[column] for row in body]
    hashed = [row for row in body if row.cells[0].startswith("#") and row.cells[0] not in header.cells]
    if 0 < len(hashed) < len(body):
        raise ModelError(
            f"line {hashed[0].line} begins with #, so it could be a comment or a node. Delete it, or remove the #."
        )
    for row, name in zip(body, names, strict=True):
        if any(names) and not name:
            raise ModelError(f"line {row.line} has no name, while others have one. Name all nodes or none.")
    return names if any(names) else None


def _routing_columns(header: Row, body: list[Row], fields: dict[str, int], names: list[str] | None) -> dict[int, str]:
    """Return the destination that each remaining column stands for."""
    known = names or [str(node) for node in range(len(body))]
    finder, routes, taken = NodeFinder(names, len(body)), {}, set()
    with located(f"line {header.line}"):
        for column, heading in enumerate(header.cells):
            if column in fields.values():
                continue
            if not finder.matches(heading):
                is_filler = folded(heading) in ROW_LABELS and _is_filler([row.cells[column] for row in body])
                if is_filler or folded(heading).removesuffix("s") in REMARKS:
                    continue
                raise ModelError(_unknown_column(column, heading, known))
            routes[column] = known[finder.index(heading, "the header")]
            if routes[column] in taken:
                raise ModelError(f"Two columns are headed {checks.shown(heading)}. Remove one.")
            taken.add(routes[column])
        for field in sorted(fields.keys() & {"servers", "capacity"}):
            if any(known[node] not in taken for node in finder.matches(header.cells[fields[field]])):
                raise ModelError(
                    f"The column {field!r} could be the routing to the node of that name. Rename the node."
                )
    return routes


def _is_filler(cells: list[str]) -> bool:
    """Tell whether a column is empty, or holds only the row numbers that pandas and R write."""
    return set(cells) <= BLANKS or cells in (_numbers(0, len(cells)), _numbers(1, len(cells)))


def _unknown_column(column: int, heading: str, nodes: list[str]) -> str:
    if not heading:
        return f"Column {column + 1} holds values but has no heading."
    if node_key(heading) in FIELDS:
        return f"Two columns are headed {checks.shown(heading)}, or a word that means the same. Remove one."
    return (
        f"The column {checks.shown(heading)} is not one of {', '.join(FIELDS)}, "
        f"nor one of the nodes {checks.shown(nodes)}.{checks.nearest(heading, [*FIELDS, *nodes])}"
    )
