"""Where a PRISM source truncates the nodes that neither a level nor a capacity bounds."""

import math

import numpy as np

from rareq import reference
from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.errors import ModelError, TooLargeError, warn
from rareq.model import checks
from rareq.model.customers import dispersions, most_in_all
from rareq.model.modulated import blocking_links, phases_of
from rareq.model.nodes import capacities_of, label
from rareq.model.overflow import Overflow, cycle_of
from rareq.model.structure import largest_batches
from rareq.theory.buffers import variabilities
from rareq.theory.traffic import Traffic

SOLVER_SECONDS = 10.0
"""The nominal time that the exact solver may take to find the bounds."""
NEGLIGIBLE = 1e-9
"""The share of the answer that a guessed truncation aims to stay below."""


def truncations(overflow: Overflow, truncation: int | None) -> dict[int, int]:
    """Return a capacity for each node that needs one: `truncation`, or by default one that leaves the answer alone."""
    model, cycle = overflow.network, cycle_of(overflow)
    nodes = np.flatnonzero(~cycle.target.in_level & np.isinf(capacities_of(model))).tolist()
    nodes = nodes if most_in_all(model) == math.inf else []
    if truncation is not None:
        truncation = checks.count(truncation, "truncation")
        if truncation < cycle.start[nodes].max(initial=0):
            raise ModelError(f"truncation is {truncation}, below the start of {cycle.start[nodes].max()}. Raise it.")
        return dict.fromkeys(nodes, truncation)
    if not nodes:
        return {}
    try:
        bounds = reference.sufficient_bounds(overflow, Clock(), SOLVER_SECONDS)
    except TooLargeError:
        bounds = _guessed_bounds(overflow)
        others = f" and {len(nodes) - 1:,} more" * (len(nodes) > 1)
        warn(
            f"The truncation of {label(model.names, nodes[0])}{others} is a guess, as the model is too large to check "
            "it. Pass truncation, and raise it until the model checker's answer settles."
        )
    return {node: math.ceil(min(max(bounds[node], cycle.start[node], 1), checks.MAX_COUNT)) for node in nodes}


def _guessed_bounds(overflow: Overflow) -> Floats:
    """Bound each node where its own geometric tail has fallen far below the overflow's."""
    model, cycle = overflow.network, cycle_of(overflow)
    networks, in_level = phases_of(model), cycle.target.in_level
    flows = np.mean([network.throughputs for network in networks], axis=0)
    offered = flows / np.mean([network.service_rates for network in networks], axis=0)
    servers, levels = np.array(model.servers, dtype=float), cycle.target.ceilings[in_level]
    loads = offered[in_level] / np.minimum(servers[in_level], levels)
    log_target = (levels * np.log(np.clip(loads, 1e-3, 1))).max() + math.log(NEGLIGIBLE)
    # A tail is geometric beyond the last server, and no slower than that beyond any earlier one.
    busy = np.minimum(servers, np.ceil(2 * offered) + 1)
    # Phases make a queue's tail longer than its mean load suggests.
    decay = np.log(np.clip(offered / busy, 0.1, 0.95)) / (1 if len(networks) == 1 else 3)
    # So do batches and variable times, and blocking by an amount that the loads do not tell.
    decay /= np.maximum(variabilities(model, Traffic.of(model, cycle.phase)), dispersions(model).max())
    decay = np.where(blocking_links(model).any(axis=1), decay.clip(math.log(0.95)), decay)
    largest = largest_batches(model).max() - 1
    return cycle.start.sum() + busy + largest + np.maximum(log_target / decay, levels.min())
