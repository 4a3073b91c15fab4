import pytest

import rareq
from rareq import ModelError, Modulated, Network, Overflow, tandem

LINE = tandem(1, [4, 2], capacities=[3, None], names=["router", "switch"])
UP, DOWN = Network([1], [3]), Network([1], [0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 0}, "level must be a whole number of at least 1, got 0"),
        ({"level": 2.5}, "level .* got 2.5"),
        ({"level": "9"}, "level must be a number"),
        ({"level": [5]}, "level must have 2 entries"),
        ({"level": [5, -1]}, r"level\[1\] at node 1 \('switch'\)"),
        ({"level": [None, None]}, "None for every node"),
        ({"level": 5, "nodes": ["swich"]}, "nodes holds 'swich'.* Did you mean 'switch'"),
        ({"level": 5, "nodes": [2]}, "nodes holds 2"),
        ({"level": 5, "nodes": [1, "switch"]}, "twice"),
        ({"level": 5, "until_empty": []}, "until_empty is empty"),
        ({"level": 5, "start": [4, 0]}, r"start\[0\] at node 0 \('router'\) is 4, above .* 3"),
        ({"level": 5, "start": [0, -1]}, r"start\[1\]"),
        ({"level": 5, "phase": 1}, "only phase 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        Overflow(LINE, **arguments)


def test_equal_events_are_equal_however_they_are_spelt():
    assert Overflow(LINE, 5.0, nodes=["switch", 0], start=[0, 0], until_empty=[1, 0]) == Overflow(LINE, 5)


def test_a_server_must_work_and_a_busy_cycle_must_begin():
    with pytest.raises(ModelError, match="node 0 never serves"):
        Overflow(DOWN, 5)
    with pytest.raises(ModelError, match="node 0 never serves"):
        Overflow(Modulated([UP, DOWN], [[0, 1], [0, 0]]), 5)
    with pytest.raises(ModelError, match="arrivals are all 0"):
        Overflow(Network([0], [1]), 5)
    assert Overflow(Modulated([UP, DOWN], [[0, 1], [1, 0]]), 5).level == 5


@pytest.mark.parametrize(
    ("overflow", "value"),
    [
        (Overflow(LINE, 5, start=[2, 3]), 1),
        (Overflow(LINE, 1), 1),
        (Overflow(rareq.shortest_queue(2, [1, 2], capacities=[2, None]), 6), 0),
        (Overflow(LINE, 4, nodes=["router"]), 0),
        (Overflow(Network([1, 0], [2, 2]), 1, nodes=[1]), 0),
        (Overflow(Network([0, 0], [2, 2], [[0, 1], [0, 0]]), 4, start=[2, 1]), 0),
    ],
)
@pytest.mark.parametrize("method", ["auto", "exact", "crude", "reversal"])
def test_the_structure_alone_can_decide(overflow, value, method):
    estimate = rareq.estimate(overflow, method=method)
    assert (estimate.value, estimate.standard_error, estimate.converged) == (value, 0, True)
