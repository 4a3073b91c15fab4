"""The pieces of a subsolution: one for each set of nodes that may be empty on the way to the level."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags
from rareq.methods.guided.guide import Guide, Piece, log_product
from rareq.methods.guided.terrain import Terrain, spread
from rareq.model.modulated import visited_phases
from rareq.model.moves import Moves
from rareq.model.overflow import Overflow, goal_of
from rareq.theory.meanfield import Limits, Twist
from rareq.theory.twisting import filling_together, filling_twist

MOST_FACES = 64
MOST_TARGETS = 8
NEAR = 1e-4


class Face(NamedTuple):
    """A piece that is safe while certain nodes are busy."""

    piece: Piece
    depth: int  # How many of the main piece's nodes it lets be empty.


class Faces(NamedTuple):
    faces: list[Face]
    is_complete: bool  # Whether every set of nodes that needs a piece has one.
    is_tangled: bool  # Whether feedback joins nodes that each need pieces, so that the offsets may not part them.
    can_escape: bool = False  # Whether a watched node without a level is overloaded.

    def guide(self, offset: float) -> Guide:
        """Return the mollified subsolution in which each step in depth raises a piece by exp(offset)."""
        return Guide.of([p._replace(log_weight=p.log_weight + offset * depth) for p, depth in self.faces])


def faces_of(overflow: Overflow, moves: Moves, check: Callable[[], None]) -> Faces:
    """Return the pieces for a network with routing. Capacities are ignored, as a loss never raises a piece."""
    goal, within = goal_of(overflow), visited_phases(overflow.network, overflow.phase)
    unbounded = replace(goal, room=np.full(len(goal.start), math.inf))
    terrain = Terrain(moves, unbounded, within, check, small=False)
    field, decays = terrain.field, terrain.decays
    if math.isfinite(goal.total):
        missing = goal.total - goal.start[goal.counted].sum()
        pumped, twist, limits = filling_together(field, unbounded, decays, missing)
        targets = [(goal.counted, int(pumped.argmax()), twist, limits)]
    else:
        targets = []
        for node in np.argsort(-terrain.log_tails(), kind="stable")[: min(goal.counted.sum(), MOST_TARGETS)]:
            pumped, missing = np.arange(terrain.size) == node, goal.limits[node] - goal.start[node]
            targets.append((pumped, node, *filling_twist(field, unbounded, decays, pumped, missing)))
    found = [_faces_for(terrain, *target, overflow.phase, MOST_FACES // len(targets)) for target in targets]
    return Faces(
        [face for part in found for face in part.faces],
        all(part.is_complete for part in found) and (math.isfinite(goal.total) or goal.counted.sum() <= MOST_TARGETS),
        any(part.is_tangled for part in found),
        bool((goal.watched & ~goal.counted & (decays <= 1)).any()),
    )


def _faces_for(
    terrain: Terrain, counted: Flags, bottleneck: int, main: Twist, limits: Limits, phase: int, most: int
) -> Faces:
    """Start from the piece that holds every node at its cap, and let go of one node at a time."""
    caps = np.where(counted, main.gains[bottleneck], main.gains)
    limits = limits._replace(caps=np.minimum(limits.caps, np.maximum(caps, 1)))
    active = (counted | main.saturated) & (caps > 1) & ~limits.kept_busy
    lasting = terrain.goal.watched & (terrain.goal.watched.sum() == 1)  # Such a node is never seen empty.

    waiting, seen, faces, is_tangled = [active], {active.tobytes()}, list[Face](), False
    for held in waiting:
        twist = terrain.field.twist(np.where(held, caps, 0.0), limits, main)
        gains = terrain.gains(twist, held & (np.arange(terrain.size) == bottleneck))
        if not faces:
            log_weight = -float(log_product(gains[bottleneck], terrain.goal.ceilings[bottleneck]))
        at_cap = active & (twist.gains > caps * (1 - NEAR))
        # The constant piece stands for the chance from the start, which is lower in a phase far from the bursts.
        discount = 0.0 if at_cap.any() else math.log(min(spread(main, terrain.within)[phase], 1))
        faces.append(
            Face(Piece(log_weight + discount, gains, spread(twist, terrain.within)), int((active & ~at_cap).sum()))
        )
        # The piece is unsafe where a node is empty whose customers lose worth by being served.
        unsafe = np.flatnonzero(at_cap & (twist.gains > twist.onward * (1 + NEAR)) & ~lasting)
        is_tangled |= len(unsafe) > 1 and bool((twist.onward[unsafe] > 1 + NEAR).any())
        for node in unsafe:
            fewer = at_cap & (np.arange(terrain.size) != node)
            if fewer.tobytes() not in seen:
                seen.add(fewer.tobytes())
                waiting.append(fewer)
        if len(faces) == most:
            break
    distinct = {(np.log(face.piece.gains[:, -1]) / 1e-4).round().tobytes(): face for face in faces}
    return Faces(list(distinct.values()), len(faces) == len(waiting), is_tangled)
