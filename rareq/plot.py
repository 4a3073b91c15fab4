"""Pictures of results. Each function draws on a Matplotlib `ax`, or on a new figure, and returns the axes.

Matplotlib comes with the extra `plot`, and is imported only when something is drawn.
"""

import importlib
import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

import rareq
from rareq.arrays import Floats
from rareq.errors import ModelError, RareqWarning, TooLargeError, UnsupportedError
from rareq.model import checks
from rareq.model.checks import printable
from rareq.model.nodes import listed, name_of, node_indices
from rareq.model.overflow import Overflow, checked_overflow, cycle_of
from rareq.run.quantities import words_for
from rareq.run.result import Estimate, printed_seconds, printed_value
from rareq.run.table import Table, heading_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["compare", "paths", "sweep"]

ERRORS_IN_95 = 1.96
EXACT_SECONDS = 5
"""The most that a picture waits for exact values to draw beside the estimates."""
FARTHEST_ON_LOG_AXIS = 250
"""Beyond this power of ten, either way, the margins of Matplotlib's own log axis would leave a double's range."""
LEAST_DECADES = 1.0
"""A log axis spans at least this, so that a flat curve is drawn flat, and not as its noise."""
WIDE_SPAN = 50
"""Times that differ by more than this factor get a log axis, as a linear one would pile up the short ones."""
LEVEL: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""A dollar sign or a backslash in a node's name is just that."""


def sweep(table: Table, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
    """Draw the values of a table against the level, or the time, on a log axis, with their 95% confidence band.

    Parameters
    ----------
    table : Table
        What `rareq.sweep` returns, or `rareq.overflow_within`, `waiting_tail` or `response_tail` for several times.
        A row with a value of 0 or inf, or in which nothing was seen, leaves a gap.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.
    label : str, optional
        The curve's entry in the legend, for several sweeps on one `ax`.
    """
    _check_table(table, ("level", "time"), "sweep")
    ax = _axes(ax)
    # With a level for each node, the highest of them stands for the row.
    levels = np.array([max(filter(None, x)) if checks.is_sequence(x) else x for x in table.labels])
    order = np.argsort(levels)
    powers, spreads = _powers_and_spreads(table)
    # An interval that reaches 0 has no lower end on this axis, so it is cut two decades down.
    rows = (powers + np.log10([np.ones(len(table)), np.maximum(1 - spreads, 0.01), 1 + spreads]))[:, order]
    top = math.inf if words_for(table[0].quantity).is_time else 0.0
    rows, span = np.minimum(rows, top), _least_span(powers, top)
    if (abs(powers) > FARTHEST_ON_LOG_AXIS).any() or getattr(ax.yaxis.get_major_formatter(), "func", None) is _as_power:
        _label_with_powers(ax)
    else:
        ax.set_yscale("log")
        rows, span = 10**rows, 10**span
    (line,) = ax.plot(levels[order], rows[0], marker="o", markersize=3, label=label)
    ax.fill_between(levels[order], rows[1], rows[2], color=line.get_color(), alpha=0.25, linewidth=0)
    # A row that leaves a gap keeps its place on the x axis.
    ax.update_datalim([(level, y) for level in (levels.min(), levels.max()) for y in span])
    ax.autoscale_view()
    if np.isnan(powers).all():
        ax.text(0.5, 0.5, "every value is 0, infinite or unknown", ha="center", transform=ax.transAxes)
    _label_sweep(ax, table, levels)
    ax.grid(True, alpha=0.3)
    if label is not None:
        for text in ax.legend().get_texts():
            text.set(**AS_TEXT)
    return ax


def _label_sweep(ax: "Axes", table: Table, levels: Floats) -> None:
    ax.set_ylabel(heading_of(table), **AS_TEXT)
    if table.overflow is None:
        ax.set_xlabel(f"{table[0].quantity} time")
    elif table.by == "time":
        ax.set_xlabel("time")
        ax.set_title(_event(table.overflow), **AS_TEXT)
        if levels.max() > WIDE_SPAN * levels.min() > 0:
            ax.set_xscale("log")
    else:
        ax.set_xlabel(f"level ({_counted(table.overflow)})", **AS_TEXT)
        ax.locator_params(axis="x", integer=True)


def compare(table: Table, ax: "Axes | None" = None, *, exact: Estimate | float | None = None) -> "Axes":
    """Draw the methods side by side, each as a ratio to the exact value, with its 95% confidence interval.

    Parameters
    ----------
    table : Table
        What `rareq.compare` returns.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.
    exact : Estimate or float, optional
        By default the table's exact row, or else the exact solution if it takes under five seconds. Failing that, the
        most precise estimate takes its place, and the axis says so.
    """
    _check_table(table, ("method",), "compare")
    assert table.overflow is not None
    ax = _axes(ax)
    reference = _reference(table, exact)
    powers, spreads = _powers_and_spreads(table)
    ratios = 10 ** np.minimum(powers - reference.log10, 100)
    for row, estimate in enumerate(table):
        doubtful = bool(estimate.warnings)
        style: dict[str, Any] = {"color": "C3", "marker": "x"} if doubtful else {"color": "C0", "marker": "o"}
        ax.errorbar(ratios[row], row, xerr=np.nan_to_num(ratios[row] * spreads[row]), capsize=3, **style)
    ax.axvline(1, color="black", linewidth=1, zorder=0)
    ax.set_yticks(range(len(table)), [_row_label(*row) for row in zip(table.labels, table, strict=True)], **AS_TEXT)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.ticklabel_format(axis="x", useOffset=False)
    source = "the exact value" if reference.method == "exact" else f"the estimate by {reference.method}"
    ax.set_xlabel(f"{heading_of(table)},\nas a ratio to {source}, {printed_value(reference)}", **AS_TEXT)
    ax.set_title(_event(table.overflow), **AS_TEXT)
    ax.grid(True, axis="x", alpha=0.3)
    return ax


def paths(
    overflow: Overflow, ax: "Axes | None" = None, *, count: int = 20, nodes: Any = None, rng: Any = None
) -> "Axes":
    """Draw simulated paths to the overflow, over the most likely path where the model has one.

    For a network that hardly ever empties, they are the last climbs to the level, against time.

    Parameters
    ----------
    overflow : Overflow
        The event that the paths reach.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.
    count : int
        The number of paths. One with more weight is drawn darker.
    nodes : sequence of indices or names, optional
        Two nodes to draw against each other, or one to draw against the number of moves. By default the two that
        hold the most customers on the way.
    rng : int, SeedSequence or Generator, optional
        The same one draws the same paths.
    """
    network = checked_overflow(overflow).network
    shown = [] if nodes is None else list(node_indices(network, nodes, "nodes"))
    if len(shown) > 2:
        raise ModelError(f"nodes must be one node or two, as a picture has two axes, got {len(shown)}.")
    ax = _axes(ax)
    samples = rareq.sample_paths(overflow, count, rng=rng)
    if samples[0].times is not None and len(shown) < 2:
        _draw_climbs(ax, overflow, samples, shown)
    else:
        if not shown:
            peaks = np.sum([path.weight * path.states.max(axis=0) for path in samples], axis=0)
            shown = sorted(np.argsort(-peaks, kind="stable")[:2].tolist())
        _draw_samples(ax, samples, [path.states[:, shown].T for path in samples])
        if len(shown) == 2:
            _draw_most_likely_path(ax, overflow, shown)
        ax.set_xlabel(f"customers at {name_of(network.names, shown[0])}" if len(shown) == 2 else "moves", **AS_TEXT)
        ax.set_ylabel(f"customers at {name_of(network.names, shown[-1])}", **AS_TEXT)
        _draw_level(ax, overflow, shown)
        ax.locator_params(axis="x", integer=True)
    ax.locator_params(axis="y", integer=True)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def _draw_samples(ax: "Axes", samples: list["rareq.SamplePath"], curves: list[Any], **style: Any) -> None:
    heaviest = max(path.weight for path in samples)
    for path, curve in zip(samples, curves, strict=True):
        ax.plot(*curve, color="C0", linewidth=0.8, alpha=0.1 + 0.4 * path.weight / heaviest, **style)
    ax.plot([], [], color="C0", linewidth=0.8, label="simulated paths")


def _draw_climbs(ax: "Axes", overflow: Overflow, samples: list["rareq.SamplePath"], shown: list[int]) -> None:
    """Draw the node that is `shown` against time, or else the customers who make up the level."""
    target = cycle_of(overflow).target
    if not shown and math.isfinite(target.total):
        groups, name = [np.flatnonzero(target.in_level).tolist()] * len(samples), _counted(overflow)
    else:
        groups = [shown or [int((path.states[-1] / target.ceilings).argmax())] for path in samples]
        is_one = all(group == groups[0] for group in groups)
        name = name_of(overflow.network.names, groups[0][0]) if is_one else "the node that overflows"
    curves = [(path.times, path.states[:, group].sum(axis=1)) for path, group in zip(samples, groups, strict=True)]
    _draw_samples(ax, samples, curves, drawstyle="steps-post")
    for k, level in enumerate({target.ceilings[group[0]] for group in groups} - {math.inf}):
        ax.axhline(level, **LEVEL, label=None if k else "level")
    ax.set_xlabel("time, with the overflow at 0")
    ax.set_ylabel(f"customers at {name}", **AS_TEXT)


def matplotlib_module(name: str) -> Any:
    """Import a part of Matplotlib, or say how to install it."""
    try:
        return importlib.import_module(f"matplotlib.{name}")
    except ModuleNotFoundError as error:
        raise ImportError('Plots need Matplotlib. Install it with: pip install "rareq[plot]"') from error


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return matplotlib_module("pyplot").subplots(layout="constrained")[1]
    if not isinstance(ax, matplotlib_module("axes").Axes):
        raise ModelError(f"ax must be Matplotlib axes, such as pyplot.gca(), got {checks.shown(ax)}.")
    return ax


def _check_table(table: Any, by: tuple[str, ...], source: str) -> None:
    if not isinstance(table, Table) or table.by not in by:
        got = f"a table by {table.by}" if isinstance(table, Table) else checks.shown(table)
        raise ModelError(f"table must be what rareq.{source} returns, got {got}.")
    if not table:
        raise ModelError("table has no rows, so there is nothing to draw.")


def _powers_and_spreads(table: Table) -> tuple[Floats, Floats]:
    """Return each value's power of ten and its interval's relative half-width; NaN, which is not drawn, if none."""
    rows = np.array([(estimate.log10, ERRORS_IN_95 * estimate.relative_error) for estimate in table]).reshape(-1, 2)
    rows[~np.isfinite(rows).all(axis=1)] = math.nan
    return rows[:, 0], rows[:, 1]


def _least_span(powers: Floats, top: float) -> Floats:
    """Return two powers of ten that the y axis must hold: around the middle of the values, but not above `top`."""
    drawn = powers[np.isfinite(powers)]
    middle = (drawn.min() + drawn.max()) / 2 if len(drawn) else 0.0
    return min(middle + LEAST_DECADES / 2, top) - np.array([LEAST_DECADES, 0])


def _label_with_powers(ax: "Axes") -> None:
    """Make the y axis one of exponents, and move the curves that it already has over to it."""
    if ax.get_yscale() == "log":
        ax.set_yscale("linear")
        for line in ax.lines:
            line.set_ydata(np.log10(line.get_ydata()))
        for outline in (outline for band in ax.collections for outline in band.get_paths()):
            np.asarray(outline.vertices)[:, 1] = np.log10(np.asarray(outline.vertices)[:, 1])
        ax.relim()
    ax.yaxis.set_major_formatter(_as_power)


def _as_power(exponent: float, position: float) -> str:
    return f"$10^{{{exponent:.10g}}}$"


def _reference(table: Table, exact: Estimate | float | None) -> Estimate:
    """Return the value that the methods are measured against."""
    if exact is not None and not isinstance(exact, Estimate):
        if not 0 < checks.number(exact, "exact") <= 1:
            raise ModelError(f"exact must be a probability above 0, got {exact}.")
        exact = Estimate(exact, math.log10(exact), 0.0, "exact")
    candidates = list(table) if exact is None else [exact]
    if exact is None and all(estimate.relative_error for estimate in table):
        try:
            with warnings.catch_warnings(action="ignore", category=RareqWarning):
                overflow = checked_overflow(table.overflow)
                candidates.append(rareq.estimate(overflow, method="exact", max_seconds=EXACT_SECONDS))
        except (TooLargeError, UnsupportedError):
            pass
    candidates = [estimate for estimate in candidates if math.isfinite(estimate.log10 + estimate.relative_error)]
    if not candidates:
        raise ModelError("No method found a probability above 0, so there is nothing to draw.")
    return min(candidates, key=lambda estimate: (bool(estimate.warnings), estimate.relative_error))


def _row_label(method: object, estimate: Estimate) -> str:
    note = "no answer, " if estimate.relative_error == math.inf else "has warnings, " if estimate.warnings else ""
    return f"{printable(str(method))}\n{note}{printed_seconds(estimate.seconds)}"


def _draw_most_likely_path(ax: "Axes", overflow: Overflow, shown: list[int]) -> None:
    try:
        corners = rareq.most_likely_path(overflow)
    except UnsupportedError:
        return
    ax.plot(*corners[:, shown].T, color="C1", linewidth=3, zorder=1.9, label="most likely path")


def _draw_level(ax: "Axes", overflow: Overflow, shown: list[int]) -> None:
    """Draw where the nodes that are shown would overflow by themselves."""
    cycle = cycle_of(overflow)
    style: dict[str, Any] = {**LEVEL, "label": "level"}
    if len(shown) == 2 and cycle.target.in_level[shown].all() and math.isfinite(cycle.target.total):
        ax.plot([0, cycle.target.total], [cycle.target.total, 0], **style)
        return
    for node, draw in zip(reversed(shown), (ax.axhline, ax.axvline), strict=False):
        if cycle.target.in_level[node]:
            draw(cycle.target.ceilings[node], **style)
            style["label"] = None


def _event(overflow: Overflow) -> str:
    return f"Overflow of {_counted(overflow)} at {overflow.level if isinstance(overflow.level, int) else 'its level'}"


def _counted(overflow: Overflow) -> str:
    """Say which nodes the level is about."""
    nodes = np.flatnonzero(cycle_of(overflow).target.in_level).tolist()
    return listed(overflow.network.names, nodes, " + " if isinstance(overflow.level, int) else " or ")
