"""Write an overflow in the language of the model checkers PRISM and Storm."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rareq.errors import TooLargeError, UnsupportedError
from rareq.io.prism_blocking import Blocking
from rareq.io.prism_bounds import truncations
from rareq.model.distributions import Erlang, Gamma, Hyperexponential, Timing
from rareq.model.features import ANY_TIMES, BEYOND_MOVES, DEADLINE, MARKOV, features_of, unsupported
from rareq.model.modulated import joins_shortest, phases_of, switching_of
from rareq.model.network import Network
from rareq.model.nodes import capacities_of, label
from rareq.model.overflow import Overflow, checked_overflow, cycle_of
from rareq.model.stages import stage_count
from rareq.model.structure import impatient_nodes

PROPERTY = 'P=? [ F "overflow" ]'
SUPPORTS = MARKOV | ANY_TIMES | BEYOND_MOVES
"""A time that has no stages is refused where it is met, with its node."""
MAX_STAGES = 1_000
"""Each stage is a line of the model, and a factor of its states."""


def to_prism(overflow: Overflow, *, truncation: int | None = None) -> str:
    """Return the PRISM source of an overflow: a continuous-time Markov chain, with its property in a comment.

    The property is ``P=? [ F "overflow" ]``. Node i is the variable ``xi``; its name appears only in a comment.

    Parameters
    ----------
    overflow : Overflow
        Of any model with exponential times and patience, and no deadline. Times between arrivals, and the service
        times of a single server, may also be `Erlang`, `Hyperexponential`, or `Gamma` with a whole shape.
    truncation : int, optional
        PRISM needs a finite chain, so a node with neither a level nor a capacity is given this capacity, as a
        constant that the source points out. By default the exact solver raises each such bound until the answer
        settles, which can take some seconds.

    Warns
    -----
    RareqWarning
        If the model is too large for that, so that the default is a guess from the loads.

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
    for network in phases_of(model):  # A refusal should not wait for the solver.
        for node in range(model.size):
            _arrival_stages(network, node)
            _service_stages(network, node)
    return "\n".join(_Source(overflow, truncations(overflow, truncation)).lines()) + "\n"


class _Command(NamedTuple):
    guards: list[str]
    rate: str
    updates: list[str]

    def __str__(self) -> str:
        return f"  [] {' & '.join(self.guards)} -> {self.rate} : {' & '.join(self.updates)};"


class _Source:
    """The text is written from the networks, not from their table of moves, so that a model checker tests that too."""

    def __init__(self, overflow: Overflow, bounds: dict[int, int]) -> None:
        self.overflow, self.model, self.cycle = overflow, overflow.network, cycle_of(overflow)
        self.nodes = range(self.model.size)
        self.truncations = bounds
        self.clocks: dict[str, int] = {}  # The stages of each time that has several.
        places = np.minimum(capacities_of(self.model), self.model.total_capacity or math.inf)
        self.tops = np.maximum(np.minimum(self.cycle.target.ceilings, places), self.cycle.start)
        self.tops[list(self.truncations)] = list(self.truncations.values())
        self.blocking = Blocking(self.model, self.tops, self.cycle.until_empty)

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
        yield from self.blocking.commands()
        yield f"  [] !running{self.blocking.settled} -> 1 : true;"
        yield "endmodule\n"
        yield 'label "overflow" = reached;'

    def _formulas(self) -> Iterator[str]:
        cycle, in_level = self.cycle, np.flatnonzero(self.cycle.target.in_level)
        settled = self.blocking.settled
        yield from self.blocking.formulas()
        if math.isfinite(cycle.target.total):
            yield f"formula reached = {_sum(in_level)} >= {cycle.target.total:.0f}{settled};"
        else:
            some = " | ".join(f"x{node} >= {cycle.target.node_levels[node]:.0f}" for node in in_level)
            yield f"formula reached = {f'({some})' if settled else some}{settled};"
        yield f"formula watched = {_sum(self.overflow.until_empty)};"
        yield f"formula running = !reached & !failed{settled};"
        if self.model.total_capacity:
            yield f"formula room = {self.model.total_capacity} - ({_sum(self.nodes)});"
        if joins_shortest(self.model):
            yield f"formula fewest = min({', '.join(f'x{node}' for node in self.nodes)});"
            yield f"formula ties = {' + '.join(f'(x{node} = fewest ? 1 : 0)' for node in self.nodes)};"

    def _variables(self) -> Iterator[str]:
        start = self.cycle.start
        for node in self.nodes:
            name = f" // {self.model.names[node]!a}" if self.model.names else ""
            yield f"  x{node} : [0..{self._top(node)}] init {start[node]};{name}"
        yield from (f"  {clock} : [0..{stages - 1}] init 0;" for clock, stages in self.clocks.items())
        if len(phases_of(self.model)) > 1:
            yield f"  phase : [0..{len(phases_of(self.model)) - 1}] init {self.overflow.phase};"
        yield from self.blocking.variables()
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
        for node in np.flatnonzero(impatient_nodes(self.model)).tolist():
            servers, leaves = self.model.servers[node], f"(x{node}' = x{node} - 1)"
            rate = f"{self.model.abandonment[node]!r} * (x{node} - {servers})"
            yield _Command(["running", f"x{node} > {servers}"], rate, [leaves])

    def _arrivals(self, network: Network, node: int) -> Iterator[_Command]:
        entries = (
            [([f"x{j} = fewest"], " / ties", j) for j in self.nodes] if joins_shortest(network) else [([], "", node)]
        )
        outcomes = [
            _Command(guards, share + ("" if chance == 1 else f" * {chance!r}"), [self._admit(entry, size)])
            for guards, share, entry in entries
            for size, chance in network.batches[node]
        ]
        return self._timed(f"arrival{node}", _arrival_stages(network, node), [], outcomes)

    def _services(self, network: Network, node: int) -> Iterator[_Command]:
        stages, servers = _service_stages(network, node), network.servers[node]
        busy = "" if servers == 1 else f" * x{node}" if servers == math.inf else f" * min(x{node}, {servers})"
        working = [f"x{node} > 0"]
        if blocked := self.blocking.blocked_at(node):
            free = f"{f'x{node}' if servers == math.inf else f'min(x{node}, {servers})'} - ({blocked})"
            busy, working = f" * ({free})", [f"{free} > 0"]
        chances, until_empty = [*network.routing[node], float(network.exits[node])], [*self.cycle.until_empty, False]
        outcomes = []
        for target in np.flatnonzero(chances).tolist():
            updates = [] if target == node else [f"(x{node}' = x{node} - 1)"]
            if target not in (node, network.size):
                updates.append(self._join(target))
            if until_empty[node] and not until_empty[target]:
                updates.append("(failed' = (watched = 1))")
            rate, has_room = busy + ("" if chances[target] == 1 else f" * {chances[target]!r}"), []
            if target in self.blocking.targets(node):
                capacity = network.capacities[target]
                has_room = [f"x{target} < {capacity}"]
                outcomes.append(_Command([f"x{target} = {capacity}"], rate, self.blocking.block(node, target)))
            outcomes.append(_Command(has_room, rate, updates))
        return self._timed(f"service{node}", stages, working, outcomes)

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

    def _admit(self, node: int, size: int) -> str:
        """Return the update by which a batch joins a node as far as there is room. Beyond a level nobody counts."""
        if size == 1 and not self.model.total_capacity:
            return self._join(node)
        admitted = f"min({size}, room)" if self.model.total_capacity else size
        return f"(x{node}' = min(x{node} + {admitted}, {self._top(node)}))"

    def _top(self, node: int) -> str:
        return f"bound{node}" if node in self.truncations else f"{self.tops[node]:.0f}"

    def _join(self, node: int) -> str:
        """Return the update by which a customer joins a node, or is lost if it is full."""
        capacity = f"bound{node}" if node in self.truncations else self.model.capacities[node]
        return f"(x{node}' = x{node} + 1)" if capacity is None else f"(x{node}' = min(x{node} + 1, {capacity}))"


def _sum(nodes: Iterable[int]) -> str:
    return " + ".join(f"x{node}" for node in nodes)


def _arrival_stages(network: Network, node: int) -> list[tuple[float, float]]:
    return _stages(network.arrivals[node], f"The time between arrivals at {label(network.names, node)}")


def _service_stages(network: Network, node: int) -> list[tuple[float, float]]:
    timing, what = network.services[node], f"The service time at {label(network.names, node)}"
    stages = _stages(timing, what)
    if len(stages) > 1 and network.servers[node] > 1:
        raise UnsupportedError(f"{what} is {type(timing).__name__}, which is written to PRISM for one server only.")
    return stages


def _stages(timing: Timing, what: str) -> list[tuple[float, float]]:
    """Return a time in Cox's form: for each stage, the rate of going on to the next and the rate of finishing."""
    if isinstance(timing, float):
        return [(0.0, timing)]
    if isinstance(timing, Erlang | Gamma) and (phases := stage_count(timing)):
        if phases > MAX_STAGES:
            raise TooLargeError(f"{what} has {phases:,} phases, and the limit for PRISM is {MAX_STAGES:,}.")
        rate = phases / timing.mean
        return [(rate, 0.0)] * (phases - 1) + [(0.0, rate)]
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
        "Use a rate, Erlang, Hyperexponential, or Gamma with a whole shape."
    )
