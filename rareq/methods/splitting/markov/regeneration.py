"""Find a state that a Markov model keeps coming back to, which cuts its history into independent cycles."""

import math
from dataclasses import replace

import numpy as np

from rareq.arrays import Flags, Ints
from rareq.engine.markov._loop import MarkovLoop
from rareq.engine.markov.tables import Course
from rareq.errors import UnsupportedError
from rareq.methods.splitting.markov.jobs import crude_tables
from rareq.model.modulated import Model
from rareq.model.moves import Moves
from rareq.model.nodes import label
from rareq.model.overflow import Overflow, trivial_probability
from rareq.model.structure import links
from rareq.run.run import Run
from rareq.theory.meanfield import MeanField

SAMPLES, GAP = 250, 41
"""In each round of the search. The gap is odd because many chains alternate between two sets of states."""
ROUNDS = 16
BACKLOG = 10**12
"""Stands for the count at a node that has been overloaded for ever."""
CLEARLY = 0.85
"""A node whose servers can do less than this part of what it is thought to get is surely overloaded."""
RAREST = 1e-8
"""Cycles between visits to a state that is rarer than this are too long to simulate."""


def stays_possible(overflow: Overflow, lasting: Flags) -> bool:
    """Tell whether the level can still be reached once the first customers and the passing phases are gone."""
    model, phase = overflow.network, int(lasting.argmax())
    if not links(model, phase)[0].any():
        return False
    return trivial_probability(Overflow(model, overflow.level, nodes=overflow.nodes, phase=phase)) != 0


def cycle_course(model: Model, moves: Moves, course: Course, matters: Flags, lasting: Flags, run: Run) -> Course:
    """Return the course from a much visited state back to it. Only the nodes that matter need come back."""
    inverse_loads = np.full(model.size, math.inf)
    if not moves.shortest:
        inverse_loads = MeanField(
            moves, lasting, np.minimum(moves.servers, 1e15), moves.capacity, run.check
        ).inverse_loads()
    overloaded = (inverse_loads <= 1) & matters & ~(course.in_level | np.isfinite(course.node_levels))[:-1].astype(bool)
    endless = overloaded & np.isinf(moves.capacity)
    counts = np.where(overloaded, np.minimum(moves.capacity, BACKLOG), 0).astype(np.int64)
    search = replace(course, start=_with_total(counts), phase=int(lasting.argmax()))
    loop, rounds = MarkovLoop(crude_tables(moves, search), run.next_seed(), 2**62), []
    for _ in range(ROUNDS * (10 if endless.any() else 1)):
        run.check()
        rounds.append(loop.sample(SAMPLES, GAP))
    run.events += loop.tally().moves
    states = np.delete(np.concatenate([np.append(search.start, search.phase)[None], *rounds]), -2, axis=1)

    # A backlog that does not grow beyond doubt may belong to a node that is stable after all.
    grows = states[:, :-1].max(axis=0) - BACKLOG > 5 * math.sqrt(GAP * len(states))
    for node in np.flatnonzero(endless & ~grows & (inverse_loads > CLEARLY))[:1]:
        raise UnsupportedError(
            f"{label(model.names, node)} has a load of about {1 / inverse_loads[node]:.3g} and no capacity, so the network "
            "never settles. Give it a capacity."
        )
    returning = np.append(matters & ~endless, True)
    regeneration_state = np.append(counts, 0)
    regeneration_state[returning] = _commonest(states[len(states) // 4 :, returning], moves.shortest)
    return replace(
        course,
        start=_with_total(regeneration_state[:-1]),
        phase=int(regeneration_state[-1]),
        regeneration_state=np.append(np.where(returning[:-1], regeneration_state[:-1], -1), -1),
        regeneration_phase=int(regeneration_state[-1]),
    )


def _with_total(counts: Ints) -> Ints:
    return np.append(counts, counts.sum())


def _commonest(states: Ints, must_be_seen: bool) -> Ints:
    """Return the commonest row. If none stands out, each column's commonest value is a better guess."""
    rows, times = np.unique(states, axis=0, return_counts=True)
    if times.max() >= 20 or must_be_seen:
        return np.asarray(rows[times.argmax()])
    columns = [np.unique(column, return_counts=True) for column in states.T]
    if sum(math.log(times.max() / len(states)) for _, times in columns) < math.log(RAREST):
        raise UnsupportedError(
            "This network comes back to the same state too seldom for its history to be cut into cycles. "
            "Ask about fewer nodes, or about an Overflow's probability."
        )
    return np.array([values[times.argmax()] for values, times in columns])
