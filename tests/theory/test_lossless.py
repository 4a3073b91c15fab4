import heapq
import itertools
import math

import numpy as np
import pytest
from support import assert_agrees

import rareq
from rareq import Deterministic, Network, Uniform, loss_probability, tandem
from rareq.theory.lossless import lossless_nodes

D = Deterministic


@pytest.mark.parametrize(
    ("network", "proved"),
    [
        (tandem(2, [D(1), D(0.5)], capacities=1), [1]),
        (tandem(1, [D(0.7), D(0.5), D(0.7), D(0.71)], capacities=1), [1, 2]),  # A quick node passes the gaps on.
        (tandem(D(1), [D(1), 5, D(0.1)], capacities=1), [0]),
        (tandem(D(1), [Uniform(0.5, 0.75), D(0.75)], capacities=1), [0, 1]),
        (tandem(D(1), [Uniform(0.5, 0.75), D(0.8)], capacities=1), [0]),
        (tandem(D(1), [Uniform(0.5, 0.75), D(0.8)], capacities=2), [0, 1]),
        (tandem(D(1), [D(3)], servers=3, capacities=3), [0]),
        (tandem(D(1), [D(3.1)], servers=3, capacities=1_000_000), []),
        (tandem(1, [D(1), D(0.25)], servers=[3, 1], capacities=3), [1]),
        (tandem(1, [D(1), D(0.25)], servers=[3, 1], capacities=[3, 2]), []),
        (tandem(1, [D(1), D(0.25)], servers=[math.inf, 1], capacities=[None, 50]), []),
        (Network([1, 0.1], [D(1), D(0.1)], [[0, 1], [0, 0]], capacities=50), []),
        (Network([1, 0], [D(1), D(0.5)], [[0, 1], [0.5, 0]], capacities=1), [1]),
        (Network([1, 0], [D(1), D(0.5)], [[0, 1], [0, 0.1]], capacities=50), []),
        (rareq.tandem_with_deadline(D(1), [D(0.9), D(0.5)], 0.3, capacities=1), []),
    ],
)
def test_what_is_proved(network, proved):
    assert np.flatnonzero(lossless_nodes(network)).tolist() == proved


def test_the_answer_is_exactly_0_and_the_other_nodes_are_asked_alone():
    line = tandem(1, [D(time) for time in (0.7, 0.6, 0.5, 0.7)], capacities=20)
    result = loss_probability(line, nodes=[1, 2, 3], method="crude")
    assert (result.value, result.relative_error, result.method) == (0, 0, "exact")
    assert_agrees(loss_probability(line), loss_probability(tandem(1, [D(0.7)], capacities=20)), error=0)


def nodes_that_lose(network, rng, moves):
    """Simulate with times at the ends of their ranges, where a false proof would fail soonest. Eighths add exactly."""

    def draw(timing):
        if isinstance(timing, float):
            return rng.integers(1, 9) / 8
        return timing.value if isinstance(timing, D) else (timing.low, timing.high)[rng.integers(2)]

    counts, lost, size = [0] * network.size, set(), network.size
    due = [(draw(timing), 1, node) for node, timing in enumerate(network.arrivals) if timing]
    heapq.heapify(due)
    for _ in range(moves):
        now, targets = due[0][0], []
        while due[0][0] == now:  # All departures of one instant come before its arrivals.
            _, is_arrival, node = heapq.heappop(due)
            if is_arrival:
                heapq.heappush(due, (now + draw(network.arrivals[node]), 1, node))
                targets.append(node)
                continue
            counts[node] -= 1
            if counts[node] >= network.servers[node]:
                heapq.heappush(due, (now + draw(network.services[node]), 0, node))
            targets.append(int(np.searchsorted(network.routing_matrix[node].cumsum(), rng.random())))
        for node in (node for node in targets if node < size):
            if counts[node] == network.capacities[node]:
                lost.add(node)
                continue
            counts[node] += 1
            if counts[node] <= network.servers[node]:
                heapq.heappush(due, (now + draw(network.services[node]), 0, node))
    return lost


def test_no_proved_node_loses_in_a_simulation(count=150):
    rng, proofs = np.random.default_rng(1), 0

    def timing(longest):
        low, high = sorted(rng.choice(longest, 2, replace=False) + 1)
        return [D(high / 8), D(low / 8), Uniform(low / 8, high / 8), 1.0][rng.choice(4, p=[0.3, 0.3, 0.3, 0.1])]

    for _ in range(count):
        routing = np.eye(4, k=1) * rng.choice([0.5, 1], (4, 1))
        for source, destination in itertools.product(range(4), repeat=2):
            routing[source, destination] += 0.2 * (routing[source].sum() < 0.7 and rng.random() < 0.15)
        arrivals = [timing(24), *(timing(40) if rng.random() < 0.2 else 0 for _ in range(3))]
        counts = {"servers": rng.choice([1, 1, 2, 3], 4), "capacities": rng.integers(1, 5, 4)}
        network = Network(arrivals, [timing(12) for _ in range(4)], routing, **counts)
        proved = set(np.flatnonzero(lossless_nodes(network)).tolist())
        assert not proved & nodes_that_lose(network, rng, 400), network
        proofs += len(proved)
    assert proofs > count
