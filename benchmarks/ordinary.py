"""Seeded small models of the kinds that people bring, whose time scales lie within about a decade."""

import math

import numpy as np

FAMILIES = ("mesh", "servers", "heavy", "buffers", "start", "until-empty", "phases", "times", "shortest", "light")
LEVELS = {1: (15, 120), 2: (10, 45), 3: (8, 24), 4: (7, 14)}


def short(values):
    """Round to three digits, as plain Python numbers."""
    return [short(value) for value in values] if np.ndim(values) else float(f"{values:.3g}")


def expression(seed: int) -> str:
    """Return the source of one `Overflow`, in the names of rareq alone."""
    rng, family = np.random.default_rng([seed, 1]), FAMILIES[seed % len(FAMILIES)]

    def has(trait: str) -> bool:
        """Each family has its own trait, and now and then another's."""
        return bool(rng.random() < 0.15) or family == trait

    size = int(rng.choice([1, 2, 3, 4], p=[0.15, 0.45, 0.28, 0.12]))
    size = min(
        max(size, 1 + (family in ("shortest", "until-empty", "light"))), 4 - (family in ("heavy", "times", "servers"))
    )
    arrivals = np.array([1] + [rng.choice([0, 0, rng.uniform(0.2, 1)]) for _ in range(size - 1)])
    routing = np.zeros((size, size))
    for node in range(1, size):
        if not arrivals[node] or rng.random() < 0.4:
            routing[rng.integers(max(node - 2, 0), node), node] = rng.choice([1, 1, 0.7, 0.4])
    if has("mesh"):
        routing[rng.integers(size), rng.integers(size)] += rng.uniform(0.1, 0.4)
    routing = np.floor(100 * routing / np.maximum(routing.sum(axis=1, keepdims=True), 1)) / 100
    if np.abs(np.linalg.eigvals(routing)).max() > 0.9:
        routing = np.floor(70 * routing) / 100

    loads = rng.uniform(0.2, 0.7, size)
    level = int(rng.integers(*LEVELS[size]))
    if family == "heavy":
        loads[rng.integers(size)], level = rng.uniform(0.8, 0.97), level * (4 if size < 3 else 2)
    servers: list[float] = [1] * size
    if has("servers"):
        many = [2, 5, 20, 60, math.inf] if size == 1 else [1, 2, 4, 10, math.inf]
        servers = [many[k] for k in rng.integers(len(many), size=size)]
    working = np.array([8 if count == math.inf else count for count in servers])
    level += int(working @ loads) * (max(servers) > 1)
    services = np.linalg.solve(np.eye(size) - routing.T, arrivals) / loads / working
    if family == "light":
        arrivals, level = arrivals * 10 ** -rng.uniform(1, 7), level // 2 + 2
    capacities: list[int | None] = [None] * size
    if size > 1 and (has("buffers") or (family == "light" and rng.random() < 0.5)):
        capacities = [int(rng.integers(1, level)) if rng.random() < 0.6 else None for _ in range(size)]

    def network(arrivals, services):
        options = [f"servers={servers}".replace("inf", "1e999")] * (max(servers) > 1)
        options += [f"capacities={capacities}"] * any(capacities)
        if family == "shortest":
            return f"shortest_queue({', '.join([repr(short(arrivals.sum())), repr(short(services)), *options])})"
        times = [str([time if isinstance(time, str) else short(time) for time in row]) for row in (arrivals, services)]
        return f"Network({', '.join([*times, repr(routing.tolist()), *options])})".replace("'", "")

    def law(rate: float) -> str:
        if rng.random() < 0.6:
            return f"Erlang({rng.integers(2, 4)}, {short(1 / rate)})"
        return f"Hyperexponential([0.75, 0.25], {short(np.array([0.5, 2.5]) / rate)})"

    if family == "shortest":
        services = rng.uniform(0.6, 1.4, size) * arrivals.sum() / loads.mean() / size / working
    model = network(arrivals, services)
    if family == "times":
        streams = [law(rate) if rate and rng.random() < 0.3 else rate for rate in arrivals]
        model = network(
            streams, [law(rate) if count <= 4 else rate for rate, count in zip(services, servers, strict=True)]
        )
    elif has("phases"):
        other = network(arrivals * rng.uniform(0.3, 2.2), services * rng.uniform(0.6, 1.3, size))
        model = f"Modulated([{model}, {other}], {short([[0, rng.uniform(0.1, 1)], [rng.uniform(0.2, 2), 0]])})"

    kind, options = rng.random(), []
    if kind < 0.55 or size in (1, 4):
        options.append(str(level))
    elif kind < 0.8:
        options.append(str([int(level * rng.uniform(0.6, 1)) for _ in range(size)]))
    else:
        options.append(f"{level}, nodes=[{rng.integers(size)}]")
    if has("start"):
        tops = [min(int(0.7 * level / size) + 1, capacity or level) for capacity in capacities]
        options.append(f"start={[int(rng.integers(top + 1)) for top in tops]}")
    if size > 1 and has("until-empty"):
        options.append(f"until_empty=[{rng.integers(size)}]")
    return f"Overflow({model}, {', '.join(options)})"
