"""Print results, and save pictures."""

import argparse
import io
import json
import os
import sys
from collections.abc import Callable, Iterable
from typing import Any

from rareq import plot
from rareq.errors import ModelError
from rareq.io.files import ending
from rareq.io.text import write_whole
from rareq.model.checks import printable
from rareq.run.result import Estimate
from rareq.run.table import Table

DONE, NOT_CONVERGED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141
PICTURES = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


class Picture:
    """The file that --plot names. It is checked before the run, so that no long run ends on a mistake."""

    def __init__(self, path: str | None) -> None:
        self._path = path
        if path is None:
            return
        self._figure = plot.matplotlib_module("figure").Figure(layout="constrained")
        if ending(path) not in PICTURES:
            raise ModelError(f"--plot needs the name of a picture, such as plot.png, .svg or .pdf, got {path!r}.")
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise ModelError(f"--plot names the folder {os.path.dirname(path)!r}, which does not exist.")

    def draw(self, drawing: Callable[..., object], subject: object, **options: Any) -> None:
        if self._path is not None:
            drawing(subject, self._figure.add_subplot(), **options)
            content = io.BytesIO()
            self._figure.savefig(content, format=ending(self._path), dpi=150)
            write_whole(self._path, content.getvalue())


def report(arguments: argparse.Namespace, result: Estimate | Table) -> int:
    if isinstance(result, Table):
        return show(arguments, result, result.records(), result)
    return show(arguments, result, result.to_dict(), [result])


def show(arguments: argparse.Namespace, readable: object, data: object, estimates: Iterable[Estimate]) -> int:
    """Print a result in the form asked for, and return the exit code that its estimates deserve."""
    text = json.dumps(data, indent=2) if arguments.json else str(readable)
    encoding = sys.stdout.encoding or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+-")
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    return DONE if all(estimate.converged for estimate in estimates) else NOT_CONVERGED


def tell(kind: str, message: object) -> None:
    print(f"rareq: {kind}: {printable(str(message))}", file=sys.stderr)
