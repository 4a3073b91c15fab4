import numpy as np
import pytest
from scipy.sparse import csgraph

from rareq import Network, Overflow, estimate, loss_probability
from rareq.model import graph


def routing_of(size, degree, seed):
    """Return a line with that many more edges a node, self-loops and feedback among them."""
    rng = np.random.default_rng(seed)
    routing = np.eye(size, k=1) + (rng.random((size, size)) < degree / size) * rng.random((size, size))
    return routing / (routing.sum(axis=1, keepdims=True) + 0.05)


@pytest.mark.parametrize("size", [1, 8, 9, 70])
@pytest.mark.parametrize("seed", range(5))
def test_reachable_vertices(size, seed):
    rng = np.random.default_rng(seed)
    edges, origins = rng.random((size, size)) < 1.2 / size, rng.random(size) < 0.2
    for graph_edges in (edges, edges.T):
        distances = csgraph.shortest_path(np.ascontiguousarray(graph_edges))
        assert (graph.reachable(graph_edges, origins) == np.isfinite(distances[origins]).any(axis=0)).all()


@pytest.mark.parametrize(("degree", "eliminated"), [(0, [200]), (0.1, range(1, 201)), (2, range(1, 200)), (60, [0])])
def test_elimination_agrees_with_the_dense_inverse(degree, eliminated):
    routing, starts = routing_of(200, degree, 1), np.random.default_rng(2).random(200)
    assert len(graph._eliminated(routing)[0]) in eliminated
    inverse = np.linalg.inv(np.eye(200) - routing)
    np.testing.assert_allclose(graph.passages(routing, starts), starts @ inverse, rtol=1e-11)
    np.testing.assert_allclose(graph.own_passages(routing), inverse.diagonal(), rtol=1e-11)


def test_a_tiny_throughput_keeps_its_digits():
    network = Network(np.eye(300)[0], np.ones(300), 0.125 * np.eye(300, k=1))
    np.testing.assert_allclose(network.throughputs, 0.125 ** np.arange(300), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::rareq.ModelWarning")
def test_a_large_network_gives_the_answers_of_a_dense_solve(monkeypatch):
    def answers():
        arrivals, routing = np.full(160, 0.001), routing_of(160, 0.5, 3)
        services = 8 * Network(arrivals, np.ones(160), routing).throughputs
        overflow = Overflow(Network(arrivals, services, routing), 40, nodes=range(80, 100))
        loss = loss_probability(Network(arrivals, services, routing, capacities=9), method="ghost", cycles=50, rng=1)
        return estimate(overflow, method="reversal", cycles=50, rng=1).log10, loss.log10

    sparse = answers()
    monkeypatch.setattr(graph, "LARGE", 1_000)
    np.testing.assert_allclose(sparse, answers(), rtol=1e-9)
