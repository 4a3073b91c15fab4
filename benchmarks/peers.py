"""Time other tools on rareq's work: each written as its own manual would write it, on one core, in CPU seconds.

The simulators run one exponential tandem, and a move is an outside arrival or the end of a service. The peers come
with the extra `benchmark`. Run this file to see their figures alone.
"""

import random
import sys
import tempfile
import time
from collections.abc import Callable, Generator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import rareq
from rareq.io.prism import PROPERTY, to_prism

ARRIVAL = 1.0
SERVICES = (2.0, 2.5, 3.0)


class Solution(NamedTuple):
    """What an exact solver answered, and the CPU time that it took."""

    value: float
    seconds: float


def ciw_moves_per_second(seconds: float = 1.0) -> float:
    """Return Ciw's speed over a run of about `seconds`."""
    return _moves_per_second(_run_ciw, seconds)


def simpy_moves_per_second(seconds: float = 1.0) -> float:
    """Return SimPy's speed over a run of about `seconds`."""
    return _moves_per_second(_run_simpy, seconds)


def cimba_moves_per_second(seconds: float = 1.0) -> float:
    """Return cimba's speed over a run of about `seconds`, once it has compiled the model."""
    return _moves_per_second(_run_cimba, seconds)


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


def _moves_per_second(run: Callable[[float], int], seconds: float) -> float:
    """Lengthen the run until it lasts long enough. `run` simulates for a given time and returns its moves."""
    horizon = 100.0
    run(horizon)  # Imports and compilation are not the simulator's speed.
    while True:
        start = time.process_time()
        moves = run(horizon)
        spent = time.process_time() - start
        if spent >= seconds / 2:
            return moves / spent
        horizon *= seconds / max(spent, seconds / 100)


def _run_ciw(horizon: float) -> int:
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(ARRIVAL), None, None],
        service_distributions=[ciw.dists.Exponential(rate) for rate in SERVICES],
        routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
        number_of_servers=[1, 1, 1],
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(horizon)
    customers = simulation.get_all_individuals()
    return simulation.nodes[0].number_of_individuals + sum(len(customer.data_records) for customer in customers)


def _run_simpy(horizon: float) -> int:
    import simpy

    environment, draw, moves = simpy.Environment(), random.Random(1).expovariate, 0
    nodes = [(simpy.Resource(environment), rate) for rate in SERVICES]

    def customer() -> Generator[simpy.Event, Any, None]:
        nonlocal moves
        moves += 1
        for server, rate in nodes:
            with server.request() as turn:
                yield turn
                yield environment.timeout(draw(rate))
            moves += 1

    def source() -> Generator[simpy.Event, Any, None]:
        while True:
            yield environment.timeout(draw(ARRIVAL))
            environment.process(customer())

    environment.process(source())
    environment.run(until=horizon)
    return moves


def _run_cimba(horizon: float) -> int:
    # Numba would take the script beside this one for the package of that name.
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]
    import cimba

    model = _cimba_tandem()
    results = cimba.Experiment(model, window=cimba.Window(duration=horizon), seed=1).run(workers=1, on_failure="raise")
    return int(results[model].moves.values.sum())


@cache
def _cimba_tandem() -> Any:
    # Numba would take the script beside this one for the package of that name.
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]
    import cimba
    from cimba.inputs import dist

    class Tandem(cimba.Model):
        gap: cimba.Input[float] = dist.exponential(mean=1 / ARRIVAL)
        first_service: cimba.Input[float] = dist.exponential(mean=1 / SERVICES[0])
        second_service: cimba.Input[float] = dist.exponential(mean=1 / SERVICES[1])
        third_service: cimba.Input[float] = dist.exponential(mean=1 / SERVICES[2])
        first_queue: cimba.Container
        second_queue: cimba.Container
        third_queue: cimba.Container
        count: int = 0
        moves: cimba.Output[float]

        @cimba.process
        def source(self) -> None:
            while True:
                cimba.hold(self.gap.next())
                self.count += 1
                self.first_queue.put(1)

        @cimba.process
        def first_server(self) -> None:
            while True:
                self.first_queue.get(1)
                cimba.hold(self.first_service.next())
                self.count += 1
                self.second_queue.put(1)

        @cimba.process
        def second_server(self) -> None:
            while True:
                self.second_queue.get(1)
                cimba.hold(self.second_service.next())
                self.count += 1
                self.third_queue.put(1)

        @cimba.process
        def third_server(self) -> None:
            while True:
                self.third_queue.get(1)
                cimba.hold(self.third_service.next())
                self.count += 1

        @cimba.on_end
        def report(self) -> None:
            self.moves = self.count

    return Tandem()


if __name__ == "__main__":
    print(f"Ciw    {ciw_moves_per_second():12,.0f} moves a second")
    print(f"SimPy  {simpy_moves_per_second():12,.0f} moves a second")
    print(f"cimba  {cimba_moves_per_second():12,.0f} moves a second")
    solution = storm_solution(rareq.Overflow(rareq.tandem(1, [4, 2]), 500))
    print(f"Storm  {solution.seconds:.2f} s for {solution.value:.6g}, the overflow of a tandem at level 500")
