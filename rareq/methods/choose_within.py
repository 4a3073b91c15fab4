"""How "auto" chooses a way to find the probability of an overflow within a time. `choose.py` has the rules."""

from collections.abc import Callable, Iterator

from rareq.methods.choose import INSTANT_SOLVE, LAST_RESORT, QUICK_SOLVE, SLOW_SOLVE, ExactSolve, Offer
from rareq.methods.within import Horizon
from rareq.run.measurement import Measurement

PLAIN_ENOUGH = 2.0
"""Plain simulation that needs fewer nominal seconds is taken at once. Splitting's pilots would cost about as much, and
plain paths overlook nothing."""
PLAIN_PREFERENCE = 3
"""For the latter reason, plain simulation is also taken if it is up to this many times as slow as splitting."""


def within_offers(
    horizon: Horizon,
    exact: ExactSolve,
    reversal: Callable[[], Measurement] | None,
    long_time: Callable[[], tuple[str, Measurement] | None],
) -> Iterator[Offer]:
    """Yield the ways. `long_time` returns the name and the result of the long-time formula, where that is accurate."""
    time = horizon.cycle.duration
    yield from exact.within(INSTANT_SOLVE if reversal else QUICK_SOLVE)
    if reversal:
        yield from exact.within(QUICK_SOLVE if horizon.skips_early else 0)
        yield Offer("reversal", 0.0, reversal)
    plain = horizon.plain_pilot(time)
    if plain.seconds < PLAIN_ENOUGH:
        yield Offer("crude", 0.0, lambda: horizon.plain(time))
    yield from exact.within(min(SLOW_SOLVE, plain.seconds))
    if found := long_time():
        yield Offer(found[0], 0.0, lambda: found[1])
    split = horizon.splitting(time, None)
    yield Offer("crude", plain.seconds / PLAIN_PREFERENCE, lambda: horizon.plain(time))
    yield Offer("splitting", min(split.seconds, LAST_RESORT), lambda: horizon.split(split))
