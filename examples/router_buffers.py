"""Size a router's buffers so that it loses one packet in a billion."""

import rareq

# Packets a microsecond. The forwarding engine has two cores, and sends 5% of its packets round again.
names = ["ingress", "forwarding", "uplink", "downlink"]
arrivals, services, servers = [6, 0, 0, 0], [12, 5, 6, 5], [1, 2, 1, 1]
routing = [
    [0, 1, 0, 0],
    [0.05, 0, 0.65, 0.30],
    [0, 0, 0, 0],
    [0, 0, 0, 0],
]
router = rareq.Network(arrivals, services, routing, servers=servers, names=names)

sizes, loss = rareq.size_buffers(router, loss=1e-9, rng=1)
for name, load, size in zip(names, router.loads, sizes, strict=True):
    print(f"{name:<10}  load {load:.2f}  {size:>3} packets")
print(f"Loss with these {sum(sizes)} places: {loss}")

even = rareq.Network(arrivals, services, routing, servers=servers, capacities=sum(sizes) // len(sizes))
print(f"Loss if they were split evenly: {rareq.loss_probability(even, rng=1)}")
