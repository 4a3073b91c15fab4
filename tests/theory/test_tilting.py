import math

import numpy as np
import pytest

import rareq
from rareq import Modulated, Network, Overflow, parallel, shortest_queue, tandem
from rareq.theory.perron import perron
from rareq.theory.tilting import busy_cycle_decay

SWITCHING = [[0, 0.1], [0.2, 0]]


@pytest.mark.parametrize(
    ("model", "nodes"),
    [
        (Network([0.1, 0], [0.35, 0.55], [[0, 1], [0.2, 0]]), [1]),
        (Modulated([tandem(0.1, [0.5, 0.4]), tandem(0.3, [0.45, 0.5])], SWITCHING), None),
        (Modulated([parallel([0.1, 0.1], [1, 1]), parallel([1.2, 1.2], [1, 1])], SWITCHING), None),
        (shortest_queue(1, [1, 2], servers=[2, 1]), [0]),
        (Modulated([shortest_queue(1, [1, 2]), shortest_queue(4, [1, 2])], SWITCHING), None),
    ],
)
def test_the_decay_rate_is_the_slope_of_the_exact_values(model, nodes):
    low, high = (Overflow(model, level, nodes=nodes) for level in (50, 70))
    slope = (rareq.exact(low).log10 - rareq.exact(high).log10) * math.log(10) / 20
    assert busy_cycle_decay(high) == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize("is_reducible", [False, True])
def test_perron_agrees_with_a_dense_solver(is_reducible):
    matrix = np.random.default_rng(1).random((30, 30)) - np.diag(np.arange(30.0))
    matrix = np.triu(matrix) if is_reducible else matrix
    found = perron(matrix, np.ones(30), lambda: None)
    assert found.value == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-6)
    assert found.vector.min() > 0
    np.testing.assert_allclose(matrix @ found.vector, found.value * found.vector, atol=1e-4)
