"""Time other tools on rareq's work: each written as its own manual would write it, on one core, in CPU seconds.

The simulators run a line of single servers with Poisson arrivals, and a move is an outside arrival or the end of a
service. The peers come with the extra `benchmark`.
"""

import random
import sys
import tempfile
import time
from collections.abc import Generator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import rareq
from rareq.io.prism import PROPERTY, to_prism
from rareq.model.distributions import rate_of, variability_of


class Service(NamedTuple):
    """A gamma time."""

    shape: float
    scale: float


class Solution(NamedTuple):
    """What an exact solver answered, and the CPU time that it took."""

    value: float
    seconds: float


def moves_per_second(simulator: str, line: rareq.Network, seconds: float = 1.0) -> float:
    """Return the speed of Ciw, SimPy or cimba on exponential or gamma services, over a run of about `seconds`."""
    run, horizon = {"Ciw": _run_ciw, "SimPy": _run_simpy, "cimba": _run_cimba}[simulator], 100.0
    services = [Service(1 / variability_of(law), variability_of(law) / rate_of(law)) for law in line.services]
    arrival = float(line.arrival_rates[0])
    run(arrival, services, horizon)  # Imports and compilation are not the simulator's speed.
    while True:
        start = time.process_time()
        moves = run(arrival, services, horizon)
        spent = time.process_time() - start
        if spent >= seconds / 2 and horizon * arrival > 10 * line.size:  # The line must have had time to fill.
            return moves / spent
        horizon *= max(seconds / max(spent, seconds / 100), 2)


def storm_solution(overflow: rareq.Overflow) -> Solution:
    """Return Storm's probability of an overflow, with the time to parse, build and solve the model.

    The solver is optimistic value iteration to a relative error of 1e-6, which is also stormpy's default. Storm's
    other sound methods take twice as long. Its Krylov solvers can be faster, but are wrong by many orders of magnitude
    on a tiny probability.
    """
    import stormpy
    from stormpy import environments

    environment = environments.sound()
    environment.solver().set_linear_equation_solver_type(environments.EquationSolverType.NATIVE)
    environment.solver().native().method = environments.NativeLinearEquationSolverMethod.OPTIMISTIC_VALUE_ITERATION
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.ERR)  # It remarks on every file in PRISM's dialect.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "overflow.sm")
        path.write_text(to_prism(overflow))
        start = time.process_time()
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
    question = stormpy.parse_property(PROPERTY, program)
    chain = stormpy.build_model(program, question)
    result = stormpy.model_checking(chain, question, only_initial_states=True, environment=environment)
    return Solution(result.get_value(chain.initial_states[0]), time.process_time() - start)


def _run_ciw(arrival: float, services: list[Service], horizon: float) -> int:
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(arrival), *[None] * (len(services) - 1)],
        service_distributions=[
            ciw.dists.Exponential(1 / scale) if shape == 1 else ciw.dists.Gamma(shape, scale)
            for shape, scale in services
        ],
        routing=np.eye(len(services), k=1).tolist(),
        number_of_servers=[1] * len(services),
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(horizon)
    customers = simulation.get_all_individuals()
    return simulation.nodes[0].number_of_individuals + sum(len(customer.data_records) for customer in customers)


def _run_simpy(arrival: float, services: list[Service], horizon: float) -> int:
    import simpy

    environment, rng, moves = simpy.Environment(), random.Random(1), 0
    nodes = [(simpy.Resource(environment), *service) for service in services]

    def customer() -> Generator[simpy.Event, Any, None]:
        nonlocal moves
        moves += 1
        for server, shape, scale in nodes:
            with server.request() as turn:
                yield turn
                yield environment.timeout(rng.gammavariate(shape, scale))
            moves += 1

    def source() -> Generator[simpy.Event, Any, None]:
        while True:
            yield environment.timeout(rng.expovariate(arrival))
            environment.process(customer())

    environment.process(source())
    environment.run(until=horizon)
    return moves


def _run_cimba(arrival: float, services: list[Service], horizon: float) -> int:
    line_class, station_class, sink_class = _cimba_classes()
    import cimba
    from cimba.inputs import dist

    line = line_class()
    line.gap, line.sink, line.stations = dist.exponential(mean=1 / arrival), sink_class(), []
    after = line.sink
    for shape, scale in reversed(services):
        station = station_class()
        station.service = dist.exponential(mean=scale) if shape == 1 else dist.gamma(shape=shape, scale=scale)
        station.after, after = after, station
        line.stations = [station, *line.stations]
    line.first = after
    results = cimba.Experiment(line, window=cimba.Window(duration=horizon), seed=1).run(workers=1, on_failure="raise")
    return int(results[line].moves.values.sum())


@cache
def _cimba_classes() -> tuple[Any, Any, Any]:
    # Numba would take the script beside this one for the package of that name.
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]
    import cimba

    class Sink(cimba.Model):
        queue: cimba.Container

    class Station(Sink):
        service: cimba.Input[float]
        after: cimba.Ref[Sink]
        served: int = 0

        @cimba.process
        def server(self) -> None:
            while True:
                self.queue.get(1)
                cimba.hold(self.service.next())
                self.served += 1
                self.after.queue.put(1)

    class Line(cimba.Model):
        gap: cimba.Input[float]
        stations: list[Station]
        sink: Sink
        first: cimba.Ref[Station]
        arrived: int = 0
        moves: cimba.Output[float]

        @cimba.process
        def source(self) -> None:
            while True:
                cimba.hold(self.gap.next())
                self.arrived += 1
                self.first.queue.put(1)

        @cimba.on_end
        def report(self) -> None:
            self.moves = self.arrived
            for k in range(len(self.stations)):
                self.moves += self.stations[k].served

    return Line, Station, Sink
