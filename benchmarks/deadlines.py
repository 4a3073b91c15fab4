"""Draw overflow against the probability of a missed deadline, and set the real system beside its approximation.

The curves are figures 2 and 3 of Mahdipour, Rahmani and Setayeshi (2012), solved exactly. The points are the real
deadline system, by splitting. Usage: python benchmarks/deadlines.py [picture.png]
"""

import sys

import numpy as np
from common import describe_machine, print_table
from matplotlib.figure import Figure

import rareq

ARRIVAL, LEVEL = 0.1, 20
FIGURES = {"Figure 2": (0.55, 0.35), "Figure 3": (0.7, 0.2)}
MISSES = np.linspace(0, 0.8, 33)
DEADLINES = (0.7, 1, 2, 3, 5, 10)


def with_feedback(services: tuple[float, float], miss: float) -> float:
    network = rareq.Network([ARRIVAL, 0], services, [[0, 1], [miss, 0]])
    return rareq.exact(rareq.Overflow(network, LEVEL)).value


def with_deadlines(services: tuple[float, float]) -> list[tuple[float, float, rareq.Estimate]]:
    """Return each deadline, its probability of a miss, and the real system's overflow."""
    models = [rareq.tandem_with_deadline(ARRIVAL, services, deadline) for deadline in DEADLINES]
    return [
        (
            model.deadline,
            model.miss_probability,
            rareq.estimate(rareq.Overflow(model, LEVEL), relative_error=0.03, rng=1),
        )
        for model in models
        if model.miss_probability <= MISSES[-1]
    ]


def main(picture: str = "deadlines.png") -> None:
    describe_machine()
    figure, rows = Figure(figsize=(10, 4.2), layout="constrained"), []
    for axes, (title, pair) in zip(figure.subplots(1, 2, sharey=True), FIGURES.items(), strict=True):
        for services, line, marker in ((pair, "-", "o"), (pair[::-1], "--", "s")):
            curve = [with_feedback(services, miss) for miss in MISSES]
            (drawn,) = axes.semilogy(MISSES, curve, line, label=f"feedback, services {services}")
            deadlines, misses, estimates = zip(*with_deadlines(services), strict=True)
            values = [estimate.value for estimate in estimates]
            axes.semilogy(misses, values, marker, color=drawn.get_color(), label=f"deadlines, services {services}")
            for deadline, miss, value in zip(deadlines, misses, values, strict=True):
                feedback = with_feedback(services, miss)
                ratio = f"{feedback / value:.3g}"
                rows.append([services, deadline, f"{miss:.3f}", f"{value:.2e}", f"{feedback:.2e}", ratio])
        axes.set(title=f"{title}: arrival rate {ARRIVAL}", xlabel="probability of a miss")
        axes.legend(loc="lower right", fontsize="small")
    figure.axes[0].set_ylabel(f"probability of {LEVEL} customers in a busy cycle")
    figure.savefig(picture, dpi=110)
    print_table(["services", "deadline", "miss", "real system (3%)", "feedback (exact)", "ratio"], rows)
    print(f"The picture is in {picture}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
