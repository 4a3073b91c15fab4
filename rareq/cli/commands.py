"""A function for each command. It returns the exit code."""

import argparse
import io
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import rareq
from rareq import plot
from rareq.cli.inputs import model_of, nodes_of, options_of, overflow_of, read
from rareq.cli.output import DONE, Picture, report, show, tell
from rareq.errors import ModelError
from rareq.io import to_prism
from rareq.io.files import ending, serialised
from rareq.io.text import write_whole
from rareq.model.modulated import joins_shortest
from rareq.run.result import Estimate

EXPORTS = {"prism": "prism", "sm": "prism", "pm": "prism", "toml": "toml", "json": "json"}
"""The format that each ending of a file's name stands for."""
SWEEP_POINTS = 10
"""Ten rows show a curve."""
SWEPT = {"estimate": "estimate", "time": "mean_time_to_overflow", "tail": "queue_tail"}
"""The function behind each command that `sweep` can repeat."""


def describe(arguments: argparse.Namespace) -> int:
    description = rareq.describe(model_of(arguments))
    for warning in description.warnings if arguments.json else ():
        tell("warning", warning)
    return show(arguments, description, description.records(), [])


def estimate(arguments: argparse.Namespace) -> int:
    overflow, picture = overflow_of(arguments), Picture(arguments.plot)
    code = report(arguments, rareq.estimate(overflow, **options_of(arguments)))
    picture.draw(plot.paths, overflow, rng=arguments.rng)
    return code


def exact(arguments: argparse.Namespace) -> int:
    return report(arguments, rareq.exact(overflow_of(arguments)))


def compare(arguments: argparse.Namespace) -> int:
    overflow, picture = overflow_of(arguments), Picture(arguments.plot)
    table = rareq.compare(overflow, arguments.methods, **options_of(arguments))
    code = report(arguments, table)
    picture.draw(plot.compare, table)
    return code


def sweep(arguments: argparse.Namespace) -> int:
    levels = [level for span in arguments.levels or [] for level in span]
    overflow, picture = overflow_of(arguments, default_level=max(levels, default=None)), Picture(arguments.plot)
    if not levels:
        if not isinstance(overflow.level, int):
            raise ModelError("The event has a level for each node, so say what to sweep over with --levels.")
        levels = sorted({-(-overflow.level * point // SWEEP_POINTS) for point in range(1, SWEEP_POINTS + 1)})
    table = rareq.sweep(overflow, levels, question=getattr(rareq, SWEPT[arguments.question]), **options_of(arguments))
    code = report(arguments, table)
    picture.draw(plot.sweep, table)
    return code


def time(arguments: argparse.Namespace) -> int:
    return report(arguments, rareq.mean_time_to_overflow(overflow_of(arguments), **options_of(arguments)))


def tail(arguments: argparse.Namespace) -> int:
    return report(arguments, rareq.queue_tail(overflow_of(arguments), **options_of(arguments)))


def within(arguments: argparse.Namespace) -> int:
    return _by_time(arguments, partial(rareq.overflow_within, overflow_of(arguments), stationary=arguments.stationary))


def wait(arguments: argparse.Namespace) -> int:
    network, _ = read(arguments)
    node = next(iter(nodes_of(network, arguments.node, "node") or []), None)
    if node is None and network.size > 1 and not joins_shortest(network):
        raise ModelError(f"The network has {network.size} nodes, so say at which the wait is, with --node.")
    return _delay(
        arguments, *(partial(ask, network, node=node) for ask in (rareq.waiting_tail, rareq.waiting_quantile))
    )


def response(arguments: argparse.Namespace) -> int:
    network, _ = read(arguments)
    return _delay(arguments, partial(rareq.response_tail, network), partial(rareq.response_quantile, network))


def _delay(arguments: argparse.Namespace, share: Callable[..., Any], quantile: Callable[..., Estimate]) -> int:
    if arguments.time:
        return _by_time(arguments, share)
    if arguments.plot:
        raise ModelError("--plot goes with --time only: a quantile is one number.")
    return report(arguments, quantile(arguments.quantile, **options_of(arguments)))


def _by_time(arguments: argparse.Namespace, question: Callable[..., Any]) -> int:
    picture, options = Picture(arguments.plot), options_of(arguments)
    if len(arguments.time) == 1 and not arguments.plot:
        return report(arguments, question(arguments.time[0], **options))
    table = question(arguments.time, **options)
    code = report(arguments, table[0] if len(table) == 1 else table)
    picture.draw(plot.sweep, table)
    return code


def loss(arguments: argparse.Namespace) -> int:
    network, _ = read(arguments)
    nodes = nodes_of(network, arguments.nodes, "nodes")
    return report(
        arguments, rareq.loss_probability(network, nodes=nodes, cause=arguments.cause, **options_of(arguments))
    )


def size(arguments: argparse.Namespace) -> int:
    (network, event), options = read(arguments), options_of(arguments)
    if arguments.probability is not None:
        least = rareq.smallest_level(network, arguments.probability, nodes=event.get("nodes"), **options)
        return _report_size(arguments, least)
    if arguments.nodes:
        raise ModelError("--nodes goes with --probability only: --loss and --total size every node.")
    if arguments.capacities:
        raise ModelError("--capacities goes with --probability only: --loss and --total find the capacities.")
    if arguments.loss is not None:
        return _report_size(arguments, rareq.size_buffers(network, arguments.loss, **options))
    return _report_size(arguments, rareq.allocate_buffers(network, arguments.total, **options))


def servers(arguments: argparse.Namespace) -> int:
    (network, _), times = read(arguments), {"waiting": arguments.waiting, "response": arguments.response}
    return _report_size(arguments, rareq.size_servers(network, arguments.probability, **times, **options_of(arguments)))


def _report_size(arguments: argparse.Namespace, sizing: "rareq.Sizing[Any]") -> int:
    found = sizing.size if isinstance(sizing.size, int) else [None if n == math.inf else n for n in sizing.size]
    return show(arguments, sizing, {"size": found, "estimate": sizing.estimate.to_dict()}, [sizing.estimate])


def export(arguments: argparse.Namespace) -> int:
    form = arguments.to or (EXPORTS.get(ending(arguments.output)) if arguments.output else "prism")
    if form is None:
        raise ModelError(f"The name {arguments.output} does not tell the format. Add --to prism, toml or json.")
    if form == "prism":
        text = to_prism(overflow_of(arguments), truncation=arguments.truncation)
    else:
        text = serialised(model_of(arguments), form)
    if arguments.output:
        write_whole(arguments.output, text.encode())
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # The formats are UTF-8, whatever the locale is.
        print(text, end="", flush=True)
    return DONE
