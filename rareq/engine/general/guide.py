"""How the general loop steers a path: the ways to the target, a raw importance function for each, and the cells."""

from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats, Ints

_WHOLE = ["node", "kind", "first_member", "members", "first_stage", "stages"]
_REAL = ["level", "step", "log_chance", "raw_width", "fineness", "raw_limit", "progress_limit", "rung_limit"]
_REAL += ["top_rung", "top_slope", "log_ladder", "growth", "cost", "budget", "reach", "cover", "slack", "gathered"]
WAY = np.dtype([*((field, "i8") for field in _WHOLE), *((field, "f8") for field in _REAL)])
"""A path follows one way, drawn with its chance, and earns only at its `node`, or anywhere if that is negative.

The count of the way's members picks a stage. That count over the `level` is the path's progress, unless customers can
be late: then it is the longest delay so far over the longest allowed. The path is looked at every `step` of time, and
is *typical* while no feature is above its limit. Ways of one `kind` share their cells. A service on the `top_rung` is
long enough to reach the target, and with each further rung its reward doubles `top_slope` times. Whatever the
cells say, h is no less than exp(log_ladder) * 2 ** rung on the way there. Where long services are drawn at once, the
top rung is 0, and that bound is exp(log_ladder) for a customer who is sure to be late.

Log g rises by about `cost` on the whole way. Once a launch has made n times its `budget` of moves, its windows are
those for h / n ** 4, so that it cannot explode where the cells are wrong.

While the raw log g is below `gathered`, the path has the tilt of the stage in front of its first, under which a backlog
gathers upstream.

With a `reach`, the last stage is the service of a queue, and g is that of the customer who is likeliest to be late, or
of one yet to come. As in `theory/delays.py`, `reach` is theta times the level, `cover` theta r, and `slack` c.
"""
AGING = np.dtype([("row", "i8"), ("per_time", "f8"), ("horizon", "f8")])
AGE_BINS = 192
CELL = np.dtype(
    [
        ("code", "u8"),
        ("kind", "i8"),
        *((field, "f8") for field in ["log_h", "log_spare", "visits", "score", "launched"]),
    ]
)
"""A path is split where weight * h > 2, and plays roulette where weight * spare < 1/2. A pilot adds up its visits, each
counted as weight * h; their rewards over h and the guess; and the weight * h that was launched here."""
EDGE = np.dtype([("origin", "i8"), ("target", "i8"), ("flow", "f8")])
"""The sum of weight * h after the steps from one cell to another."""
EDGES_PER_CELL, SPARE_EDGES = 12, 20
"""There is room for the first figure, and for the second more for each cell that earlier rounds have found."""


class Nearness(NamedTuple):
    """How a trunk picks its moments to launch, where the typical set is so wide that most of it is far from its edge.

    With d the distance in log g to a way's nearer limit, its launches come at `boost` * exp(-2 * min(d, `farthest`))
    times their nominal rate, and weigh so much less. The distance leaves the clocks out, and takes the first stage.
    """

    boost: float
    farthest: float


class Guide(NamedTuple):
    """Under piece k, the raw log g is offsets[k, phase] + thetas[k] @ x + the sum of age_tilts[k] * residual over
    clocks, plus the way's `growth` times the time that is left.

    A piece is also the tilt of the same number. A cell is a bin of the raw log g, of the progress, of the highest
    rung among the clocks, and of the sum of the other high ones.
    """

    ways: np.ndarray
    members: Ints
    stages: Ints  # A row each: the least count, and the piece.
    offsets: Floats
    thetas: Floats
    age_tilts: Floats
    agings: np.ndarray  # For each source, its row of `ages` or -1, the factor for `bin_ages`, and its horizon.
    ages: Floats  # By row and bin: how much longer than a fresh one the clock is taken to last, and its rung.
    sinks: Flags  # By way and node: it cannot affect the way's rewards, so a trunk's copies do not simulate it.
    is_tilted: bool
    knows_phase: bool  # Whether a cell does.
    thinning: float  # After n looks, a path's windows are those for h / sqrt(1 + thinning * n).
    log_guess: float  # At the mean result of a launch.
    cells: np.ndarray = np.zeros(0, CELL)
    nearness: Nearness | None = None


def bin_ages() -> Floats:
    """Return the age in the middle of each bin, times `per_time`."""
    octaves, eighths = np.divmod(np.arange(AGE_BINS), 8)
    return np.ldexp(1 + (eighths + 0.5) / 8, octaves) - 1
