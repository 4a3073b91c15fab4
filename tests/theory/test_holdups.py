import math

import numpy as np
import pytest

from rareq import Overflow, exact, tandem
from rareq.model.overflow import cycle_of
from rareq.theory.filling import Filling


@pytest.mark.parametrize(("services", "servers"), [([2, 1.8], 1), ([4, 1.5], 1), ([1, 0.8], [2, 3])])
def test_the_theta_of_a_blocked_node_is_its_rate_of_decay(services, servers):
    line = tandem(1, services, servers=servers, capacities=[None, 4], blocking=True)
    low, high = (exact(Overflow(line, level, nodes=[0])).log10 for level in (60, 61))
    filling = Filling(line, cycle_of(Overflow(line, 60, nodes=[0])), np.array([60.0, 4]), lambda: None)
    assert filling.own[0] == pytest.approx((low - high) * math.log(10), rel=0.03)
    assert 0 < filling.holdups.downstream(filling.own)[0, 1] < 1


def test_a_customer_counts_in_full_at_a_bottleneck_and_not_at_all_at_a_fast_node():
    line = tandem(1, [9, 1.3, 30], capacities=[None, 12, 12], blocking=True)
    filling = Filling(line, cycle_of(Overflow(line, 60, nodes=[0])), np.array([60.0, 12, 12]), lambda: None)
    assert filling.holdups.downstream(filling.own)[0] == pytest.approx([1, 1, 0], abs=0.02)
