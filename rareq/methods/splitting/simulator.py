"""What the questions ask of a simulator, whichever loop it runs."""

from abc import ABC, abstractmethod
from typing import ClassVar, cast

from rareq.arrays import Flags, Ints
from rareq.engine.job import Job, PathLoop
from rareq.model.cycle import Cycle, Regeneration
from rareq.model.features import Features
from rareq.model.modulated import Model
from rareq.run.run import Run

ENDLESS_CYCLES = 2**62


class Simulator(ABC):
    """Turns the cycles of one model into jobs, whose loops are `PathLoop`s."""

    supports: ClassVar[Features]

    def __init__(self, model: Model, run: Run) -> None:
        self.model, self.run = model, run

    @abstractmethod
    def plain(self, cycle: Cycle) -> Job:
        """Return simulation of the model as it is."""

    @abstractmethod
    def rare(self, cycle: Cycle, tilt: bool | None, *, traced: bool = False) -> Job:
        """Return splitting toward the cycle's target, tuned by pilot runs. `tilt` is as for `Splitting`.

        All the cycle's rewards must be earned in the target, or by losses. It must start outside the target.
        A job that is to be `traced` takes no short cut at either end of a path.
        """

    @abstractmethod
    def regeneration(self, counts: Ints, phases: Ints, returning: Flags) -> Regeneration | None:
        """Return a regeneration state that looks frequent in a sample of typical states; None if there is none.

        Only the `returning` nodes ever come back to a count.
        """

    def open(self, job: Job, **how: bool) -> PathLoop:
        """Start one of this simulator's jobs on the calling thread, with no end to its cycles."""
        return cast(PathLoop, job.start(job.tables, self.run.next_seed(), ENDLESS_CYCLES, **how))
