"""Write an overflow in the language of the model checkers PRISM and Storm."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rareq.errors import ModelError, TooLargeError, UnsupportedError
from rareq.model import checks
from rareq.model.distributions import Erlang, Hyperexponential, Timing
from rareq.model.features import ANY_TIMES, DEADLINE, MARKOV, features_of, unsupported
from rareq.model.modulated import joins_shortest, phases_of, switching_of
from rareq.model.network import Network
from rareq.model.nodes import capacities_of, label
from rareq.model.overflow import Overflow, checked_overflow, cycle_of

PROPERTY = 'P=? [ F "overflow" ]'
SUPPORTS = MARKOV | ANY_TIMES
"""A time that has no stages is refused where it is met, with its node."""
MAX_STAGES = 1_000
"""Each stage is a line of the model, and a factor of its states."""
NEGLIGIBLE = 1e-9
"""The share of the answer that a default truncation aims to stay below."""


def to_prism(overflow: Overflow, *, truncation: int | None = None) -> str:
    """Return the PRISM source of an overflow: a continuous-time Markov chain, with its property in a comment.

    The property is ``P=? [ F "overflow" ]``. Node i is the variable ``xi``; its name appears only in a comment.

    Parameters
    ----------
    overflow : Overflow
        Of any model with exponential times and no deadline. Times between arrivals, and the service times of a single
        server, may also be `Erlang` or `Hyperexponential`.
    truncation : int, optional
        PRISM needs a finite chain, so a node with neither a level nor a capacity is given this capacity, as a
        constant that the source points out. The default is a generous guess from the loads.

    Examples
    --------
    >>> from rareq import Overflow, tandem
    >>> print(to_prism(Overflow(tandem(1, [2]), level=10)).splitlines()[1])
    // P=? [ F "overflow" ]
    """
    model = checked_overflow(overflow).network
    if reason := unsupported(model, SUPPORTS):
        remedy = " Export the network's as_feedback() instead." * (DEADLINE in features_of(model))
        raise UnsupportedError(f"to_prism cannot write this model: {reason}.{remedy}")
    return "\n".join(_Source(overflow, truncation).lines()) + "\n"


class _Command(NamedTuple):
    guards: list[str]
    rate: str
    updates: list[str]

    def __str__(self) -> str:
        return f"  [] {' & '.join(self.guards)} -> {self.rate} : {' & '.join(self.updates)};"


class _Source:
    """The text is written from the networks, not from their table of moves, so that a model checker tests that too."""

    def __init__(self, overflow: Overflow, truncation: int | None) -> None:
        self.overflow, self.model, self.cycle = overflow, overflow.network, cycle_of(overflow)
        self.nodes = range(self.model.size)
        self.truncations = _truncations(overflow, truncation)
        self.clocks: dict[str, int] = {}  # The stages of each time that has several.

    def lines(self) -> Iterator[str]:
        commands = list(self._commands())
        yield "// Written by rareq. The probability of the overflow is the property"
        yield f"// {PROPERTY}"
        yield "ctmc\n"
        if self.truncations:
            yield "// These nodes are unbounded, and are truncated here. Raise the bounds until the answer settles."
            yield from (f"const int bound{node} = {bound};" for node, bound in self.truncations.items())
            yield ""
        yield from self._formulas()
        yield "\nmodule network"
        yield from self._variables()
        yield ""
        yield from map(str, commands)
        yield "  [] !running -> 1 : true;"
        yield "endmodule\n"
        yield 'label "overflow" = reached;'

    def _formulas(self) -> Iterator[str]:
        cycle, in_level = self.cycle, np.flatnonzero(self.cycle.target.in_level)
        if math.isfinite(cycle.target.total):
            yield f"formula reached = {_sum(in_level)} >= {cycle.target.total:.0f};"
        else:
            conditions = [f"x{node} >= {cycle.target.node_levels[node]:.0f}" for node in in_level]
            yield f"formula reached = {' | '.join(conditions)};"
        yield f"formula watched = {_sum(self.overflow.until_empty)};"
        yield "formula running = !reached & !failed;"
        if joins_shortest(self.model):
            yield f"formula fewest = min({', '.join(f'x{node}' for node in self.nodes)});"
            yield f"formula ties = {' + '.join(f'(x{node} = fewest ? 1 : 0)' for node in self.nodes)};"

    def _variables(self) -> Iterator[str]:
        start = self.cycle.start
        highest = np.maximum(np.minimum(self.cycle.target.ceilings, capacities_of(self.model)), start)
        for node in self.nodes:
            top = f"bound{node}" if node in self.truncations else f"{highest[node]:.0f}"
            name = f" // {self.model.names[node]!a}" if self.model.names else ""
            yield f"  x{node} : [0..{top}] init {start[node]};{name}"
        yield from (f"  {clock} : [0..{stages - 1}] init 0;" for clock, stages in self.clocks.items())
        if len(phases_of(self.model)) > 1:
            yield f"  phase : [0..{len(phases_of(self.model)) - 1}] init {self.overflow.phase};"
        yield "  failed : bool init false;"

    def _commands(self) -> Iterator[_Command]:
        networks, switching = phases_of(self.model), switching_of(self.model)
        for phase, network in enumerate(networks):
            during = ["running", f"phase = {phase}"] if len(networks) > 1 else ["running"]
            for node in self.nodes:
                for guards, rate, updates in (*self._arrivals(network, node), *self._services(network, node)):
                    yield _Command(during + guards, rate, updates)
            for target in np.flatnonzero(switching[phase]):
                yield _Command(during, repr(float(switching[phase, target])), [f"(phase' = {target})"])

    def _arrivals(self, network: Network, node: int) -> Iterator[_Command]:
        if joins_shortest(network):
            outcomes = [_Command([f"x{j} = fewest"], " / ties", [self._join(j)]) for j in self.nodes]
        else:
            outcomes = [_Command([], "", [self._join(node)])]
        what = f"The time between arrivals at {label(network.names, node)}"
        return self._timed(f"arrival{node}", _stages(network.arrivals[node], what), [], outcomes)

    def _services(self, network: Network, node: int) -> Iterator[_Command]:
        what, servers = f"The service time at {label(network.names, node)}", network.servers[node]
        stages = _stages(network.services[node], what)
        if len(stages) > 1 and servers > 1:
            raise UnsupportedError(
                f"{what} is {type(network.services[node]).__name__}, which is written to PRISM for one server only."
            )
        busy = "" if servers == 1 else f" * x{node}" if servers == math.inf else f" * min(x{node}, {servers})"
        chances, until_empty = [*network.routing[node], float(network.exits[node])], [*self.cycle.until_empty, False]
        outcomes = []
        for target in np.flatnonzero(chances).tolist():
            updates = [] if target == node else [f"(x{node}' = x{node} - 1)"]
            if target not in (node, network.size):
                updates.append(self._join(target))
            if until_empty[node] and not until_empty[target]:
                updates.append("(failed' = (watched = 1))")
            outcomes.append(_Command([], busy + ("" if chances[target] == 1 else f" * {chances[target]!r}"), updates))
        return self._timed(f"service{node}", stages, [f"x{node} > 0"], outcomes)

    def _timed(
        self, clock: str, stages: list[tuple[float, float]], guards: list[str], outcomes: list[_Command]
    ) -> Iterator[_Command]:
        """Yield the commands that run a time through its stages and end it. An outcome's rate is a factor."""
        staged = len(stages) > 1
        if staged:
            self.clocks[clock] = len(stages)
        for stage, (advance, finish) in enumerate(stages):
            now, reset = ([*guards, f"{clock} = {stage}"], [f"({clock}' = 0)"]) if staged else (guards, [])
            if advance:
                yield _Command(now, repr(advance), [f"({clock}' = {stage + 1})"])
            for outcome in outcomes:
                if finish and outcome.updates + reset:
                    yield _Command(now + outcome.guards, repr(finish) + outcome.rate, outcome.updates + reset)

    def _join(self, node: int) -> str:
        """Return the update by which a customer joins a node, or is lost if it is full."""
        capacity = f"bound{node}" if node in self.truncations else self.model.capacities[node]
        return f"(x{node}' = x{node} + 1)" if capacity is None else f"(x{node}' = min(x{node} + 1, {capacity}))"


def _sum(nodes: Iterable[int]) -> str:
    return " + ".join(f"x{node}" for node in nodes)


def _stages(timing: Timing, what: str) -> list[tuple[float, float]]:
    """Return a time in Cox's form: for each stage, the rate of going on to the next and the rate of finishing."""
    if isinstance(timing, float):
        return [(0.0, timing)]
    if isinstance(timing, Erlang):
        if timing.phases > MAX_STAGES:
            raise TooLargeError(f"{what} has {timing.phases:,} phases, and the limit for PRISM is {MAX_STAGES:,}.")
        rate = timing.phases / timing.mean
        return [(rate, 0.0)] * (timing.phases - 1) + [(0.0, rate)]
    if isinstance(timing, Hyperexponential):
        # A slow exponential time is a fast one, followed with probability 1 - slow / fast by the slow one afresh.
        rates, weights, stages = 1 / np.array(timing.means), np.array(timing.probabilities), []
        while weights.any():
            weights = weights / weights.sum()
            onward = weights * (rates[weights > 0].max() - rates)
            stages.append((float(onward.sum()), float(weights @ rates)))
            weights = onward
        return stages
    raise UnsupportedError(
        f"{what} is {type(timing).__name__}, which a Markov chain in PRISM cannot represent. "
        "Use a rate, Erlang or Hyperexponential."
    )


def _truncations(overflow: Overflow, truncation: int | None) -> dict[int, int]:
    """Return a capacity for each node that neither a level nor its own capacity bounds."""
    cycle = cycle_of(overflow)
    nodes = np.flatnonzero(~cycle.target.in_level & np.isinf(capacities_of(overflow.network))).tolist()
    if truncation is None:
        return _generous_bounds(overflow, nodes) if nodes else {}
    truncation = checks.count(truncation, "truncation")
    if truncation < cycle.start[nodes].max(initial=0):
        raise ModelError(f"truncation is {truncation}, below the start of {cycle.start[nodes].max()}. Raise it.")
    return dict.fromkeys(nodes, truncation)


def _generous_bounds(overflow: Overflow, nodes: list[int]) -> dict[int, int]:
    """Bound each node where its own geometric tail has fallen far below the overflow's."""
    cycle, networks = cycle_of(overflow), phases_of(overflow.network)
    flows = np.mean([network.throughputs for network in networks], axis=0)
    offered = flows / np.mean([network.service_rates for network in networks], axis=0)
    servers, levels = np.array(overflow.network.servers, dtype=float), cycle.target.ceilings[cycle.target.in_level]
    loads = offered[cycle.target.in_level] / np.minimum(servers[cycle.target.in_level], levels)
    log_target = (levels * np.log(np.clip(loads, 1e-3, 1))).max() + math.log(NEGLIGIBLE)
    # A tail is geometric beyond the last server, and no slower than that beyond any earlier one.
    busy = np.minimum(servers, np.ceil(2 * offered) + 1)
    # Phases make a queue's tail longer than its mean load suggests.
    decay = np.log(np.clip(offered / busy, 0.1, 0.95)) / (1 if len(networks) == 1 else 3)
    bounds = cycle.start.sum() + busy + np.maximum(log_target / decay, levels.min())
    return {node: math.ceil(min(bounds[node], checks.MAX_COUNT)) for node in nodes}
