"""What every method provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from rareq.engine.job import Job
from rareq.model.features import JACKSON, Features, unsupported
from rareq.model.modulated import Model
from rareq.model.overflow import Overflow
from rareq.run.run import Run


class Method(ABC):
    """A way to simulate an overflow. A subclass is a frozen dataclass whose fields are its parameters."""

    name: ClassVar[str]
    supports: ClassVar[Features] = frozenset()
    """The model features that it handles. A model with any other is refused."""
    unproven: ClassVar[bool] = False
    """Whether no theory speaks for its variance, so that it is checked exactly wherever that is cheap."""

    handles_stiffness: ClassVar[bool] = False
    """Whether its error bar holds, or it warns by itself, where time scales lie far apart."""

    def misfit(self, overflow: Overflow) -> str | None:
        """Return why the method cannot answer this event, as a clause such as "it needs a tandem"; None if it can."""
        return unsupported(overflow.network, self.supports) or self.why_not(overflow)

    def why_not(self, overflow: Overflow) -> str | None:
        """Return the `misfit` of an event whose model has only supported features.

        This must be quick: it builds no tables and simulates nothing.
        """
        return None

    @abstractmethod
    def prepare(self, overflow: Overflow, run: Run) -> Job:
        """Choose the parameters that were left out, and build the engine's tables.

        It is called only for an event that fits and whose probability is not trivial. Anything slow calls
        `run.check()` several times a second, and anything random goes through `run.pilot` or `run.next_seed`.
        """


def not_jackson(model: Model) -> str | None:
    """Return the `misfit` of a method for Jackson networks. Methods written for rareq 0.1 call this."""
    return unsupported(model, JACKSON)
