import numpy as np

from rareq.engine.aliases import ALIAS_BITS, alias_tables, packed_aliases

BOUNDS = np.array([0, 1, 1, 4, 40])
RUNS = np.repeat(np.arange(4), np.diff(BOUNDS))
WEIGHTS = np.random.default_rng(1).random(40) ** 8
CHANCES = WEIGHTS / np.bincount(RUNS, WEIGHTS)[RUNS]


def drawn(thresholds, lows, highs):
    low, share = np.minimum(thresholds, 1), 1 / np.diff(BOUNDS)[RUNS]
    return np.bincount(lows, low * share, 40) + np.bincount(highs, (1 - low) * share, 40)


def test_alias_tables_hold_their_chances():
    slots = alias_tables(CHANCES, np.arange(40), BOUNDS)
    np.testing.assert_allclose(drawn(slots["threshold"], slots["low"], slots["high"]), CHANCES, rtol=1e-9)


def test_packed_tables_hold_them_to_twelve_places():
    thresholds, places = np.divmod(packed_aliases(CHANCES, BOUNDS), np.uint64(2**ALIAS_BITS))
    found = drawn(thresholds / 2 ** (64 - ALIAS_BITS), np.arange(40), BOUNDS[RUNS] + places.astype(int))
    np.testing.assert_allclose(found, CHANCES, rtol=0, atol=1e-12)
