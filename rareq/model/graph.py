"""Paths in the directed graphs of routing and of phases: where they can lead, and how often they pass a vertex."""

import graphlib
from typing import NamedTuple

import numpy as np

from rareq.arrays import Flags, Floats, Ints

LARGE = 150
"""From about this many vertices, eliminating them one by one in Python beats a dense solve. SciPy's sparse solver would
take longer to import than the largest dense solve takes."""
MOST_DETOURS = 36
"""A vertex is left to the dense solve if its edges in times its edges out are more than this."""


def reachable(edges: Flags, origins: Flags) -> Flags:
    """Mark the origins, and every vertex that a path along `edges[i, j]` leads to from them."""
    # Sets of vertices are the bits of whole numbers, so a long line costs no pass over an array for each vertex.
    rows = np.packbits(edges, axis=1, bitorder="little").tobytes()
    width = (len(origins) + 7) // 8
    seen = waiting = int.from_bytes(np.packbits(origins, bitorder="little").tobytes(), "little")
    everything = (1 << len(origins)) - 1
    while waiting and seen != everything:
        vertex = waiting.bit_length() - 1
        found = int.from_bytes(rows[vertex * width : (vertex + 1) * width], "little") & ~seen
        seen, waiting = seen | found, waiting ^ (1 << vertex) | found
    marks = np.frombuffer(seen.to_bytes(width, "little"), np.uint8)
    return np.unpackbits(marks, count=len(origins), bitorder="little").view(bool)


def backward_order(edges: Flags) -> list[int] | None:
    """Return the vertices so that each leads only to earlier ones; None if there is a loop."""
    successors = {vertex: np.flatnonzero(row).tolist() for vertex, row in enumerate(edges)}
    try:
        return list(graphlib.TopologicalSorter(successors).static_order())
    except graphlib.CycleError:
        return None


def among(matrix: Floats, vertices: Flags) -> Floats:
    """Return the rows and columns of these vertices, without a copy if they are all."""
    return matrix if vertices.all() else matrix[vertices][:, vertices]


def edges_of(matrix: np.ndarray) -> tuple[Ints, Ints]:
    """Return the rows and columns of the positive entries, several times sooner than `np.nonzero` does."""
    return np.divmod((matrix > 0).ravel().nonzero()[0], matrix.shape[1])


def passages(chances: Floats, starts: Floats) -> Floats:
    """Return how often paths from `starts` pass each vertex: x = starts + x @ chances. Every path must end."""
    if len(chances) < LARGE:
        return np.linalg.solve(np.eye(len(chances)) - chances.T, starts).astype(float, copy=False)
    bypasses, core, equations = _eliminated(chances)
    flows = starts.astype(float)
    for bypass in bypasses:
        for j, chance in bypass.onward.items():
            flows[j] += flows[bypass.vertex] * bypass.stays * chance
    flows[core] = np.linalg.solve(equations.T, flows[core])
    for vertex, stays, inward, _ in reversed(bypasses):
        flows[vertex] = stays * (flows[vertex] + sum(flows[i] * chance for i, chance in inward.items()))
    return flows


def own_passages(chances: Floats) -> Floats:
    """Return how often a path from each vertex passes it: the diagonal of Z = inverse(I - chances).

    Z[j, i] is needed only where elimination leaves an edge from i to j, and those follow from each other.
    """
    if len(chances) < LARGE:
        return np.linalg.inv(np.eye(len(chances)) - chances).diagonal().astype(float)
    bypasses, core, equations = _eliminated(chances)
    inverse, result = np.linalg.inv(equations), np.empty(len(chances))
    result[core] = inverse.diagonal()
    places = dict(zip(core.tolist(), range(len(core)), strict=True))
    known: dict[tuple[int, int], float] = {}

    def visits(j: int, i: int) -> float:
        return known[j, i] if (j, i) in known else inverse.item(places[j], places[i])

    for k, stays, inward, onward in reversed(bypasses):
        for i in inward:
            known[k, i] = stays * sum(chance * visits(j, i) for j, chance in onward.items())
        for j in onward:
            known[j, k] = stays * sum(visits(j, i) * chance for i, chance in inward.items())
        result[k] = known[k, k] = stays * (1 + sum(chance * known[j, k] for j, chance in onward.items()))
    return result


class Bypass(NamedTuple):
    """A vertex that has been eliminated, with its edges to those that were left then."""

    vertex: int
    stays: float  # The passages that one arrival makes before it goes on to any of them.
    inward: dict[int, float]
    onward: dict[int, float]


def _eliminated(chances: Floats) -> tuple[list[Bypass], Ints, Floats]:
    """Lead the paths round each vertex that has few edges. Return those, the others, and I - chances among these."""
    size, edges = len(chances), edges_of(chances)
    if len(edges[0]) > size * MOST_DETOURS / 2:
        return [], np.arange(size), np.eye(size) - chances
    rows: list[dict[int, float]] = [{} for _ in range(size)]
    columns: list[set[int]] = [set() for _ in range(size)]
    for i, j, chance in zip(edges[0].tolist(), edges[1].tolist(), chances[edges].tolist(), strict=True):
        rows[i][j] = chance
        columns[j].add(i)
    bypasses, core = [], []
    for k, onward in enumerate(rows):
        if len(onward) * len(columns[k]) > MOST_DETOURS or onward.get(k, 0) >= 1:
            core.append(k)
            continue
        stays, inward = 1 / (1 - onward.pop(k, 0)), {i: rows[i].pop(k) for i in sorted(columns[k] - {k})}
        for j, chance in onward.items():
            columns[j].remove(k)
            columns[j].update(inward)
            for i, before in inward.items():
                rows[i][j] = rows[i].get(j, 0) + before * stays * chance
        bypasses.append(Bypass(k, stays, inward, onward))
    equations, places = np.eye(len(core)), dict(zip(core, range(len(core)), strict=True))
    for i in core:
        equations[places[i], [places[j] for j in rows[i]]] -= list(rows[i].values())
    return bypasses, np.array(core, np.int64), equations
