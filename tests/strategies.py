"""Random models for the property tests. Each is built from one drawn seed, so that its rates are never degenerate."""

import math

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

import rareq


def examples(count):
    """The same examples on every run, with no shrinking: a statistical failure has no smaller form."""
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


generators = st.integers(0, 2**32).map(np.random.default_rng)


def jackson(rng, *, size=None, servers=(1, 1, 1, 2, 3, math.inf), loads=(0.2, 0.7), **options):
    """Return a stable network that may have feedback, self-loops and nodes that nobody reaches."""
    size = size or int(rng.integers(1, 4))
    routing = rng.random((size, size + 1)) * (rng.random((size, size + 1)) < 0.5)
    routing[:, size] += 0.3
    routing = (routing / routing.sum(axis=1, keepdims=True))[:, :size]
    arrivals = rng.random(size) * (rng.random(size) < 0.6)
    arrivals[0] += 0.5
    counts = [servers[k] for k in rng.integers(len(servers), size=size)]
    flows = np.maximum(rareq.Network(arrivals, np.ones(size), routing).throughputs, 0.1)
    services = flows / rng.uniform(*loads, size) / np.minimum(counts, 2)
    return rareq.Network(arrivals, services, routing, servers=counts, **options)


def busy_cycle(rng, network, low, high):
    """Return an event with any kind of level, on nodes that include the first, which always has arrivals."""
    nodes = [0, *np.flatnonzero(rng.random(network.size - 1) < 0.6) + 1]
    kind = rng.integers(3)
    level = rng.integers(low, high, size=len(nodes)) if kind == 0 else rng.integers(low, high)
    return rareq.Overflow(network, level, nodes=None if kind == 1 else nodes)


def any_event(rng, network, low, high):
    """Return an event that may also have a start and `until_empty`."""
    event = busy_cycle(rng, network, low, high)
    start = rng.integers(0, 2, size=network.size) if rng.random() < 0.5 else None
    until_empty = [0] if rng.random() < 0.3 else None
    return rareq.Overflow(network, event.level, nodes=event.nodes, start=start, until_empty=until_empty)
