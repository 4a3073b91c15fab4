import json
import math
import pickle
import re

import numpy as np
import pytest
from strategies import with_features

import rareq
from rareq import Lognormal, Modulated, Network, describe, tandem


def column(model, key):
    return [record[key] for record in describe(model).records()]


def close(values):
    return pytest.approx(values, rel=1e-12, abs=0)


def test_a_web_service():
    times = [Lognormal(mean=0.004, cv=0.7), Lognormal(mean=0.06, cv=1.2), Lognormal(mean=0.012, cv=1.5)]
    service = tandem(400, times, servers=[4, 32, 8], capacities=[30, 120, None], names=["gateway", "app", "database"])
    description = describe(service)
    assert str(description).splitlines()[:4] == [
        "node      throughput  mean service time  service cv  servers   capacity  load",
        "gateway          400              0.004         0.7        4         30   0.4",
        "app              400               0.06         1.2       32        120  0.75",
        "database         400              0.012         1.5        8  unbounded   0.6",
    ]
    assert not description.warnings and "roughly 1e-13 of the time" in description.notes[-1]
    assert pickle.loads(pickle.dumps(description)) == description == describe(rareq.Overflow(service, 100))


def test_feedback_batches_patience_and_a_delay():
    options = {"servers": [2, math.inf], "batches": {1: 0.5, 5: 0.5}, "abandonment": [rareq.Erlang(2, 8), None]}
    network = Network([rareq.Deterministic(2), 0], [4, 0.1], [[0, 1], [0.5, 0]], **options)
    assert column(network, "throughput") == close([3, 3]) and column(network, "load") == close([3 / 8, 0])
    assert (column(network, "batch"), column(network, "patience")) == ([3, None], [8, None])
    assert (column(network, "arrival_cv"), column(network, "servers")) == ([0, None], [2, None])


def test_phases_are_averaged_and_the_worst_is_shown():
    bursty = Modulated([tandem(0.5, [4, 2]), tandem(3, [4, 0])], [[0, 0.1], [0.9, 0]])
    assert column(bursty, "throughput") == close([0.75, 0.75]) and column(bursty, "load") == close([0.1875, 0.75 / 1.8])
    assert column(bursty, "peak_load") == [0.75, None] and "90%, 10%" in describe(bursty).notes[0]
    assert not describe(bursty).warnings


def test_shortest_queues_share_one_load():
    assert column(rareq.shortest_queue(1, [1, 3], batches=2), "throughput") == close([0.5, 1.5])
    phases = [rareq.shortest_queue(1, [1, 3]), rareq.shortest_queue(3, [3, 3])]
    assert column(Modulated(phases, [[0, 1], [1, 0]]), "load") == close([0.4, 0.4])


@pytest.mark.parametrize(
    ("model", "notes", "words"),
    [
        (tandem(1, [4, 0.8]), ["", "overloaded"], "no long run: node 1 .* load of 1.25"),
        (tandem(1, [4, 0.8], capacities=[2, None]), ["", "may be overloaded"], "may be no long run"),
        (tandem(5, [4], abandonment=1), ["overloaded"], "at most 80%"),
        (tandem(5, [4], total_capacity=9), ["overloaded"], "at most 80%"),
        (tandem(1, [4, 0.8], capacities=[None, 3], blocking=True), ["overloaded"] * 2, "as it is blocked"),
        (tandem(1, [0.25]), ["a mean for a rate?, overloaded"], r"Exponential\(mean=0.25\)"),
        (tandem(1, [4], servers=8, capacities=5), ["capacity below servers"], "give 13"),
        (Network([1, 0], [4, 2]), ["", "never reached"], "reaches node 1"),
        (tandem(1, [0]), [""], "never serves"),
        (tandem(0, [1]), [""], "no customer ever comes"),
        (Modulated([tandem(1, [2])] * 3, [[0, 1, 1], [0, 0, 0], [0, 0, 0]]), [""], "depends on chance"),
    ],
)
def test_what_looks_amiss_is_said_and_not_raised(model, notes, words):
    assert column(model, "note") == notes
    assert re.search(words, describe(model).warnings[0]) and "Warning: " in str(describe(model))


def test_a_name_is_only_shown():
    description = describe(tandem(9, [4], names=["<b>\x1b[2J"]))
    assert str(description).replace("\n", "").isprintable() and "<b>" not in description._repr_html_()


def test_any_model_has_a_description_that_json_can_hold():
    for seed in range(100):
        description = describe(model := with_features(np.random.default_rng(seed)))
        assert len(json.loads(json.dumps(description.records(), allow_nan=False))) == model.size
        assert not re.search(r"\bnan\b", str(description))
