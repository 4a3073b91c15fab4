"""The terms of a subsolution (Dupuis, Sezer and Wang 2007): one for each set of nodes that may be empty.

A term g is *safe* in a state x if sum_y q(x, y) g(y) / g(x) <= sum_y q(x, y), so that its tilt does not raise the total
rate. This is the subsolution inequality, and it can fail on the boundaries, where a node cannot serve.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags
from rareq.methods.splitting.markov.importance import ImportanceFunction, Term, log_product
from rareq.methods.splitting.markov.marginals import MarginalApproximation, spread
from rareq.model.moves import Moves
from rareq.model.overflow import Overflow, cycle_of
from rareq.model.structure import visited_phases
from rareq.theory.meanfield import Limits, ProductTilt
from rareq.theory.tilting import filling_tilt, filling_together

MOST_TERMS = 64
"""Enough for every subset of six nodes. A rule of thumb: each move costs time in proportion to the terms."""
MOST_TARGETS = 8
"""Of the nodes with a level of their own, this many share the terms: each gets enough for the subsets of three."""
NEAR = 1e-4
"""Factors within this relative distance count as equal. It is 100 times the tolerance of `MeanField.root`."""


class BoundaryTerm(NamedTuple):
    """A term that is safe while certain nodes are busy."""

    term: Term
    depth: int  # How many of the main term's nodes it lets be empty.


class BoundaryTerms(NamedTuple):
    members: list[BoundaryTerm]
    is_complete: bool  # Whether every set of nodes that needs a term has one.
    is_tangled: bool  # Whether feedback joins nodes that each need terms, so the offsets may not separate them.
    can_escape: bool = False  # Whether an `until_empty` node without a level is overloaded.

    def importance(self, offset: float) -> ImportanceFunction:
        """Return the mollified subsolution g = sum_k exp(offset * depth_k) * term_k."""
        return ImportanceFunction.of(
            [p._replace(log_weight=p.log_weight + offset * depth) for p, depth in self.members]
        )


def boundary_terms_of(overflow: Overflow, moves: Moves, check: Callable[[], None]) -> BoundaryTerms:
    """Return the terms for a network with routing. Capacities are ignored, as a loss never raises a term."""
    cycle, within = cycle_of(overflow), visited_phases(overflow.network, overflow.phase)
    unbounded = replace(cycle, capacity=np.full(len(cycle.start), math.inf))
    marginals = MarginalApproximation(moves, unbounded, within, check, small=False)
    field, inverse_loads = marginals.field, marginals.inverse_loads
    if math.isfinite(cycle.target.total):
        missing = cycle.target.total - cycle.start[cycle.target.in_level].sum()
        filling, tilt, limits = filling_together(field, unbounded, inverse_loads, missing)
        targets = [(cycle.target.in_level, int(filling.argmax()), tilt, limits)]
    else:
        targets = []
        for node in np.argsort(-marginals.log_tails(), kind="stable")[: min(cycle.target.in_level.sum(), MOST_TARGETS)]:
            filling, missing = np.arange(marginals.size) == node, cycle.target.node_levels[node] - cycle.start[node]
            targets.append((filling, node, *filling_tilt(field, unbounded, inverse_loads, filling, missing)))
    found = [_terms_for(marginals, *target, overflow.phase, MOST_TERMS // len(targets)) for target in targets]
    return BoundaryTerms(
        [member for part in found for member in part.members],
        all(part.is_complete for part in found)
        and (math.isfinite(cycle.target.total) or cycle.target.in_level.sum() <= MOST_TARGETS),
        any(part.is_tangled for part in found),
        bool((cycle.until_empty & ~cycle.target.in_level & (inverse_loads <= 1)).any()),
    )


def _terms_for(
    marginals: MarginalApproximation,
    in_level: Flags,
    bottleneck: int,
    main: ProductTilt,
    limits: Limits,
    phase: int,
    most: int,
) -> BoundaryTerms:
    """Start from the term with every z at its cap, and release one node at a time, breadth first."""
    caps = np.where(in_level, main.factors[bottleneck], main.factors)
    limits = limits._replace(caps=np.minimum(limits.caps, np.maximum(caps, 1)))
    active = (in_level | main.saturated) & (caps > 1) & ~limits.kept_busy
    lasting = marginals.cycle.until_empty & (marginals.cycle.until_empty.sum() == 1)  # Such a node is never seen empty.

    waiting, seen, members, is_tangled = [active], {active.tobytes()}, list[BoundaryTerm](), False
    for held in waiting:
        tilt = marginals.field.tilt(np.where(held, caps, 0.0), limits, main)
        factors = marginals.factors(tilt, held & (np.arange(marginals.size) == bottleneck))
        if not members:
            log_weight = -float(log_product(factors[bottleneck], marginals.cycle.target.ceilings[bottleneck]))
        at_cap = active & (tilt.factors > caps * (1 - NEAR))
        # The constant term stands for the chance from the start, which is lower in a phase far from the bursts.
        discount = 0.0 if at_cap.any() else math.log(min(spread(main, marginals.within)[phase], 1))
        members.append(
            BoundaryTerm(
                Term(log_weight + discount, factors, spread(tilt, marginals.within)), int((active & ~at_cap).sum())
            )
        )
        # Service at node i lowers g if z[i] > (P z)[i]. The term relies on that, so it is unsafe where i is empty.
        unsafe = np.flatnonzero(at_cap & (tilt.factors > tilt.onward * (1 + NEAR)) & ~lasting)
        is_tangled |= len(unsafe) > 1 and bool((tilt.onward[unsafe] > 1 + NEAR).any())
        for node in unsafe:
            fewer = at_cap & (np.arange(marginals.size) != node)
            if fewer.tobytes() not in seen:
                seen.add(fewer.tobytes())
                waiting.append(fewer)
        if len(members) == most:
            break
    distinct = {(np.log(member.term.factors[:, -1]) / 1e-4).round().tobytes(): member for member in members}
    return BoundaryTerms(list(distinct.values()), len(members) == len(waiting), is_tangled)
