"""How long until a chain of services, whose failed requests start again, has 200 requests in flight?"""

import rareq

SECONDS_PER_DAY = 86_400


def chain(failure: float) -> rareq.Network:
    """Return the services at 100 requests a second, when that share of database calls is retried from the gateway."""
    return rareq.Network(
        arrivals=[100, 0, 0],
        services=[400, 20, 70],
        routing=[[0, 1, 0], [0, 0, 1], [failure, 0, 0]],
        servers=[1, 8, 2],
        names=["gateway", "application", "database"],
    )


for failure in (0.15, 0.18, 0.20, 0.22):
    network = chain(failure)
    wait = rareq.mean_time_to_overflow(rareq.Overflow(network, level=200), rng=1)
    days = wait.value / SECONDS_PER_DAY
    print(f"{failure:.0%} retried, database load {network.loads[2]:.2f}: {days:.3g} days ± {wait.relative_error:.1%}")

print("The likeliest way there, as requests at", ", ".join(network.names or ()))
print(rareq.most_likely_path(rareq.Overflow(network, level=200)).round())
