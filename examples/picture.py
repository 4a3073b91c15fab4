"""Draw the picture in the README: how fast overflow becomes rare, and how it comes about."""

from matplotlib.figure import Figure

import rareq

network = rareq.tandem(arrival=1, services=[2, 3], names=["router", "switch"])
overflow = rareq.Overflow(network, level=60, nodes=["switch"])
print(rareq.estimate(overflow, rng=1))

figure = Figure(figsize=(10, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
rareq.plot.sweep(rareq.sweep(overflow, range(10, 101, 10), rng=1), left)
rareq.plot.paths(overflow, right, rng=1)
figure.savefig("overflow.png", dpi=110)
