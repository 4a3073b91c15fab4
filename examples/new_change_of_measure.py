"""Try a change of measure of your own on two equal queues, where the classical one fails."""

import rareq
from rareq.methods import Custom

ARRIVAL, SERVICE = 0.15, 0.35
overflow = rareq.Overflow(rareq.parallel([ARRIVAL] * 2, [SERVICE] * 2), level=50)


def smooth_swap(state: tuple[int, ...]) -> tuple[list[float], list[float]]:
    """Trade each queue's two rates along a curve, where Nicola and Zaburnenko use a straight ramp."""
    shifts = [(SERVICE - ARRIVAL) * count / (count + 1.5) for count in state]
    return [ARRIVAL + shift for shift in shifts], [SERVICE - shift for shift in shifts]


mine = Custom(smooth_swap)
print("Exact relative variance of one cycle")
for label, method in [("parekh-walrand",) * 2, ("nicola-zaburnenko",) * 2, ("mine", mine)]:
    print(f"  {label:<18} {rareq.relative_variance(overflow, method):.3g}")

print("Mine:", rareq.estimate(overflow, method=mine, rng=1))
print(rareq.compare(overflow, ["exact", "nicola-zaburnenko", "cross-entropy", mine, "reversal"], rng=1))
