"""What does the model say, before anything is simulated?"""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rareq.errors import ModelError, UnsupportedError
from rareq.model.checks import printable
from rareq.model.customers import SINGLY, mean_sizes
from rareq.model.deadline import DeadlineTandem
from rareq.model.distributions import Timing, rate_of, variability_of
from rareq.model.modulated import Model, Modulated, blocking_links, checked_model, joins_shortest, phases_of
from rareq.model.nodes import capacities_of, label
from rareq.model.overflow import Overflow
from rareq.model.structure import check_working, impatient_nodes, long_run_phase, phase_law, places_of
from rareq.questions.slips import MeanFlows, Slip, seldom_empty, slips_of
from rareq.run.layout import aligned, as_html
from rareq.theory.traffic import CRITICAL, Traffic

WIDTH = 110
"""Sentences below the table are wrapped at so many characters."""


class Row(NamedTuple):
    """One node. `Description.records` explains the fields."""

    node: str | int
    throughput: float
    service_time: float
    service_cv: float
    servers: float
    capacity: int | None
    load: float
    peak_load: float | None
    arrival_cv: float | None
    batch: float | None
    patience: float | None
    note: str


HEADINGS = {"service_time": "mean service time", "batch": "mean batch", "patience": "mean patience"}
USUAL: dict[str, tuple[object, ...]] = {
    "service_cv": (1,),
    "peak_load": (None,),
    "arrival_cv": (None, 1),
    "batch": (None, 1),
    "patience": (None,),
    "note": ("",),
}
"""A column that holds nothing but these is not printed."""


@dataclass(frozen=True, repr=False)
class Description:
    """What `describe` returns. It prints aligned, and shows in a notebook.

    Attributes
    ----------
    rows : tuple
        A named tuple for each node, with the fields of `records`.
    notes : tuple of str
        How to read the rows of this model.
    warnings : tuple of str
        What looks amiss, each with its remedy.
    """

    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each node, as `pandas.DataFrame` and JSON take them: an infinite number becomes None.

        The keys are `node` (its name, or else its index), `throughput`, `service_time` (the mean), `service_cv`,
        `servers`, `capacity`, `load`, `peak_load` (in the worst phase), `arrival_cv` and `batch` (of outside arrivals),
        `patience` (the mean) and `note`. One that does not apply is None.
        """
        return [{key: None if x == math.inf else x for key, x in row._asdict().items()} for row in self.rows]

    def _cells(self) -> list[list[str]]:
        keys = [key for key in Row._fields if any(getattr(row, key) not in USUAL.get(key, ()) for row in self.rows)]
        headings = [HEADINGS.get(key, key.replace("_", " ")) for key in keys]
        return [headings, *([_cell(key, getattr(row, key)) for key in keys] for row in self.rows)]

    def _sentences(self) -> list[str]:
        return [printable(text) for text in (*self.notes, *(f"Warning: {text}" for text in self.warnings))]

    def __repr__(self) -> str:
        below = [textwrap.fill(text, WIDTH, subsequent_indent="  ") for text in self._sentences()]
        return "\n".join([aligned(self._cells(), ("node", "note")), *[""] * bool(below), *below])

    def _repr_html_(self) -> str:
        return as_html(self._cells(), self._sentences())


def _cell(key: str, value: Any) -> str:
    if value is None:
        return "unbounded" if key == "capacity" else ""
    if not isinstance(value, float):
        return printable(str(value))
    if key.endswith("load") and 0.9999 < value < CRITICAL:  # Rounding must not make a stable node look overloaded.
        return f"{value:.12g}"
    return f"{value:.0f}" if 1e3 <= value < 1e9 else f"{value:.4g}"


def describe(network: Model | Overflow) -> Description:
    """List each node's throughput, mean service time, servers, capacity and load, and say what looks amiss.

    Nothing is simulated, and nothing is raised for what looks amiss. Throughputs come from the traffic equations,
    averaged over the phases: they count every customer of a batch, and lose and block nobody.

    Parameters
    ----------
    network : Network, Modulated or Overflow
        Of an `Overflow`, its network is described.

    Examples
    --------
    >>> import rareq
    >>> describe(rareq.tandem(1, [4, 1], servers=[1, 2], names=["router", "switch"]))
    node    throughput  mean service time  servers   capacity  load
    router           1               0.25        1  unbounded  0.25
    switch           1                  1        2  unbounded   0.5
    """
    model, phase = (network.network, network.phase) if isinstance(network, Overflow) else (checked_model(network), 0)
    flows, slips = MeanFlows.of(model, phase), list(slips_of(network))
    notes = list(_notes(model, phase))
    try:
        check_working(model, phase, needs_arrivals=not (isinstance(network, Overflow) and network.start))
        long_run_phase(model, phase)
    except (ModelError, UnsupportedError) as error:
        slips.append(Slip([], "", str(error)))
    else:
        overloads = list(_overloads(model, flows, Traffic.of(model, phase)))
        slips += overloads
        if not overloads and (reason := seldom_empty(model, phase, tuple(range(model.size)))):
            notes.append(f"Ask for a loss, a tail or a time rather than a probability per busy cycle, as {reason}.")
    return Description(tuple(_rows(model, phase, flows, slips)), tuple(notes), tuple(slip.message for slip in slips))


def _rows(model: Model, phase: int, flows: MeanFlows, slips: list[Slip]) -> Iterator[Row]:
    networks = [network for network, share in zip(phases_of(model), phase_law(model, phase), strict=True) if share]
    peaks = np.max([network.loads for network in networks], axis=0).tolist()
    briefs = [(set(slip.nodes), slip.brief) for slip in slips]
    sizes = mean_sizes(model).tolist()

    def cv(timing: Timing) -> float:
        return math.sqrt(variability_of(timing))

    for node, rate in enumerate(flows.service_rates.tolist()):
        stream = 0 if joins_shortest(model) else node
        arrival = next((network.arrivals[stream] for network in networks if network.arrivals[stream]), None)
        yield Row(
            node=model.names[node] if model.names else node,
            throughput=float(flows.throughputs[node]),
            service_time=1 / rate if rate else math.inf,
            service_cv=cv(networks[0].services[node]),
            servers=model.servers[node],
            capacity=model.capacities[node],
            load=float(flows.loads[node]),
            peak_load=peaks[node] if isinstance(model, Modulated) else None,
            arrival_cv=None if arrival is None else cv(arrival),
            batch=None if arrival is None else sizes[stream],
            patience=1 / rate_of(model.abandonment[node]) if model.abandonment[node] else None,
            note=", ".join(brief for nodes, brief in briefs if node in nodes),
        )


def _notes(model: Model, phase: int) -> Iterator[str]:
    """Say what the model has that the rows leave out."""
    if isinstance(model, Modulated):
        shares = ", ".join(f"{100 * share:.3g}%" for share in phase_law(model, phase)[:8])
        yield (
            f"Rates are means over the phases, which take {shares}{', ...' * (len(model.networks) > 8)} of the time. "
            "The peak load is that of the node's worst phase."
        )
        if len({network.routing for network in model.networks}) > 1:
            yield "Routing differs between the phases, so throughputs are right only where phases outlast a visit."
    if joins_shortest(model):
        yield "Arrivals join the shortest queue. Throughputs split them by speed, as happens once the queues are long."
    if isinstance(model, DeadlineTandem):
        yield f"Those who miss the deadline of {model.deadline:g} start again, which adds to the loads shown."
    if set(model.batches) != {SINGLY}:
        yield "Throughputs count customers, not batches."
    if model.total_capacity:
        yield f"All nodes together hold at most {model.total_capacity:,} customers."
    if blocking_links(model).any():
        yield "A customer whose next node is full blocks its server, which is then busier than the load shows."
    if (blocking_links(model).any(axis=1) & np.isinf(places_of(model)) & ~impatient_nodes(model)).any():
        yield "That can overload an unbounded node whose load is below 1. A question about its long run then says so."
    if model.total_capacity or np.isfinite(capacities_of(model)).any() or impatient_nodes(model).any():
        yield "Throughputs and loads are those offered: they include the customers who are lost or give up."


def _overloads(model: Model, flows: MeanFlows, traffic: Traffic) -> Iterator[Slip]:
    """Yield the overloaded nodes, by what becomes of their excess."""
    is_over = traffic.loads > CRITICAL
    if (growing := traffic.is_growing).any():
        message = f"There is no long run: {traffic.overload(growing)}. Give it more servers, or a capacity."
        yield Slip(np.flatnonzero(growing).tolist(), "overloaded", message)
    if (unsure := is_over & traffic.may_grow & ~growing).any():
        message = f"There may be no long run: {traffic.overload(unsure)}. Give it more servers, or a capacity."
        yield Slip(np.flatnonzero(unsure).tolist(), "may be overloaded", message)
    if (shedding := (traffic.loads > 1) & (flows.loads > 1) & ~traffic.may_grow).any():
        node = int(np.where(shedding, flows.loads, 0).argmax())
        message = (
            f"The load of {label(model.names, node)} is {flows.loads[node]:.4g}, so it can serve at most "
            f"{100 / flows.loads[node]:.3g}% of what is offered, however long its queue may be. Give it more servers."
        )
        yield Slip(np.flatnonzero(shedding).tolist(), "overloaded", message)
