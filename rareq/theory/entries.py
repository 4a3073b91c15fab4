"""How, and how often, a stationary Jackson network enters an overflow set.

Take the moment when a customer is on its way along a flow, having left its source. The other customers then have the
stationary law pi (the arrival theorem). So the rate of entries to the overflow set A along the flow from i to j is

    flow(i, j) * sum of pi(x) over the x with x + e_j in A and x + e_i not in A,

where e_i is one customer at node i, or none if i is the outside.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats, Ints
from rareq.theory.product_form import Convolution, Flows, require_table_fits

MANY_MEMBERS = 12
"""With fewer, looking for `LightMembers` would take longer than they save in the shortest run."""
LIGHT_COUNTS = 32
"""The counts that a light member's table lists. At a tilted load of 0.85, one draw in 150 goes beyond them. It
must be a power of 2."""
LIGHT_LOAD = 0.99
"""Keeps a light member's tilted law well away from having no sum."""
CONDITIONAL_COST = 14
"""A count that depends on what the others hold takes about as long to draw as this many that do not."""


class LightMembers(NamedTuple):
    """The last of the nodes that share a level. They are drawn independently, and the others take what is left.

    Multiplying each weight f(k) by z ** k changes no chance, given the total. So these counts are drawn from their
    own tilted laws, and accepted in proportion to G(r) z ** r, the tilted weight of the others holding the rest r.
    """

    chances: Floats  # (light members, LIGHT_COUNTS). The last column stands for all counts from there on ...
    log_ratios: Floats  # ... which are geometric.
    acceptance: Floats  # By r.
    tries: float  # The mean number for one entry.


@dataclass(frozen=True, eq=False)
class Entries:
    """The law of the entries. Nodes are numbered as in `flows`.

    A target is a set of nodes with a level: there is one for a shared level, and otherwise one for each node that has
    a level. An entry transition is a flow into a target.
    """

    flows: Flows
    node_levels: Floats  # Each node's own level; all inf if the level is shared.
    targets: Flags  # (targets, nodes + 1), the outside being last.
    log_profiles: list[Floats]  # For each target, the log weight of its holding 0, 1, ... up to one short of its level.
    transitions: Ints  # Indices of flows.
    transition_targets: Ints
    chances: Floats  # Of each entry transition.
    log_rate: float  # Of all entries, with the weights scaled so that the empty network's is 1.
    log_laws: list[Floats]  # The cumulative log weights of each node that is drawn by itself; empty for the others.
    members: Ints  # The nodes that share a level, in the order of `convolution`.
    convolution: Convolution | None

    @property
    def log_bound(self) -> float:
        """The logarithm of the mean number of entries in a busy cycle, which bounds its chance of overflow."""
        return self.log_rate - math.log(self.flows.inflow)

    def light_members(self) -> LightMembers | None:
        """Return as many as make an entry cheapest to draw. The tilt z is the one that makes the level typical."""
        size, profile = len(self.members), self.log_profiles[0]
        if self.convolution is None or size < MANY_MEMBERS or len(profile) < 2:
            return None
        log_tilt, servers = profile[-2] - profile[-1], self.flows.servers[self.members]
        busy = np.minimum(np.arange(1, LIGHT_COUNTS), servers[:, None])
        steps = np.log(self.flows.offered[self.members, None]) - np.log(busy) + log_tilt
        misfits = (servers >= LIGHT_COUNTS) | (steps[:, -1] > math.log(LIGHT_LOAD))
        first = int(np.flatnonzero(misfits).max(initial=0)) + 1
        if first == size:
            return None
        logs = np.pad(steps[first:].cumsum(axis=1), [(0, 0), (1, 0)])
        logs[:, -1] -= np.log(-np.expm1(steps[first:, -1]))
        totals, tilts = np.logaddexp.reduce(logs, axis=1), log_tilt * np.arange(len(profile))
        # For each choice of the first light member: the most that the others can weigh, and the tries for one entry.
        peaks = np.array([(row + tilts).max() for row in self.convolution.log_sums[first - 1 : -1]])
        log_tries = peaks + totals[::-1].cumsum()[::-1] - (profile[-1] + tilts[-1])
        tries = np.exp(np.minimum(log_tries, 100))
        savings = np.arange(size - first, 0, -1) * (CONDITIONAL_COST - tries)
        if savings[best := int(savings.argmax())] <= 0:
            return None
        acceptance = np.exp(self.convolution.log_sums[first + best - 1] + tilts - peaks[best])
        chances = np.exp(logs - totals[:, None])[best:]
        return LightMembers(chances, steps[first + best :, -1].copy(), acceptance, float(tries[best]))

    def last_member_chances(self) -> Floats:
        """Return the law of the last member's count: in proportion to f_k(j) G(k - 1, level - 1 - j)."""
        if self.convolution is None or len(self.members) < 2:
            return np.ones(1)
        others = self.convolution.log_sums[-2]
        logs = self.flows.marginals[self.members[-1]].log_weights(len(others)) + others[::-1]
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()


def shared_entries(flows: Flows, in_level: Flags, level: int, check: Callable[[], None]) -> Entries:
    """Return the entries to the set where the `in_level` nodes together hold `level` customers."""
    members = np.array(sorted(np.flatnonzero(in_level).tolist(), key=lambda node: -flows.marginals[node].load))
    convolution = Convolution.of([flows.marginals[node] for node in members], level, check)
    node_levels = np.full(len(in_level), math.inf)
    laws = _log_laws(flows, node_levels, ~in_level, check)
    target = np.append(in_level, False)
    transitions = np.flatnonzero(target[flows.destination] & ~target[flows.source])
    inflow = flows.flow[transitions].sum()
    return Entries(
        flows=flows,
        node_levels=node_levels,
        targets=target[None],
        log_profiles=[convolution.log_sums[-1]],
        transitions=transitions,
        transition_targets=np.zeros_like(transitions),
        chances=flows.flow[transitions] / inflow,
        log_rate=float(math.log(inflow) + convolution.log_sums[-1, -1] + sum(law[-1] for law in laws if len(law))),
        log_laws=laws,
        members=members,
        convolution=convolution,
    )


def separate_entries(flows: Flows, node_levels: Floats, check: Callable[[], None]) -> Entries:
    """Return the entries to the set where some node holds as many customers as its own level."""
    size, with_level = len(node_levels), np.flatnonzero(np.isfinite(node_levels))
    require_table_fits(node_levels[with_level].sum())
    laws = _log_laws(flows, node_levels, np.ones(size, dtype=bool), check)
    profiles = [flows.marginals[node].log_weights(int(node_levels[node])) for node in with_level]
    # Given that a node is below its level: the log probability of being exactly one short, and at least two short.
    log_one_short, log_two_short = np.full(size + 1, -math.inf), np.zeros(size + 1)
    for node, profile in zip(with_level, profiles, strict=True):
        law = laws[node]
        log_one_short[node] = profile[-1] - law[-1]
        log_two_short[node] = law[min(len(law), len(profile) - 1) - 1] - law[-1] if len(profile) > 1 else -math.inf
    log_rates = np.log(flows.flow) + log_one_short[flows.destination] + log_two_short[flows.source]
    transitions = np.flatnonzero(log_rates > -math.inf)
    log_total = float(np.logaddexp.reduce(log_rates[transitions]))
    return Entries(
        flows=flows,
        node_levels=node_levels,
        targets=with_level[:, None] == np.arange(size + 1),
        log_profiles=profiles,
        transitions=transitions,
        transition_targets=np.searchsorted(with_level, flows.destination[transitions]),
        chances=np.exp(log_rates[transitions] - log_total),
        log_rate=log_total + float(sum(law[-1] for law in laws)),
        log_laws=laws,
        members=np.zeros(0, np.int64),
        convolution=None,
    )


def _log_laws(flows: Flows, node_levels: Floats, wanted: Flags, check: Callable[[], None]) -> list[Floats]:
    laws, entries = [], 0
    for marginal, level, drawn in zip(flows.marginals, node_levels.tolist(), wanted.tolist(), strict=True):
        laws.append(np.logaddexp.accumulate(marginal.log_law(level)) if drawn else np.zeros(0))
        entries += len(laws[-1])
        require_table_fits(entries)
        check()
    return laws
