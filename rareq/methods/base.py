"""What every method provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from rareq.engine.job import Job
from rareq.model.deadline import DeadlineTandem
from rareq.model.modulated import Model, Modulated, is_markov, joins_shortest
from rareq.model.overflow import Overflow
from rareq.run.run import Run


class Method(ABC):
    """A way to simulate an overflow. A subclass is a frozen dataclass whose fields are its parameters."""

    name: ClassVar[str]
    unproven: ClassVar[bool] = False
    """Whether no theory speaks for its variance, so that it is checked exactly wherever that is cheap."""

    @abstractmethod
    def misfit(self, overflow: Overflow) -> str | None:
        """Return why the method cannot answer this event, as a clause such as "it needs a tandem"; None if it can.

        This must be quick: it builds no tables and simulates nothing.
        """

    @abstractmethod
    def prepare(self, overflow: Overflow, run: Run) -> Job:
        """Choose the parameters that were left out, and build the engine's tables.

        It is called only for an event that fits and that is not settled by its structure. Anything slow calls
        `run.check()` several times a second, and anything random goes through `run.pilot` or `run.next_seed`.
        """


def not_markov(model: Model) -> str | None:
    """Return the misfit of a method that needs a Markov chain."""
    if isinstance(model, DeadlineTandem):
        return "it needs a network without deadlines"
    return None if is_markov(model) else "it needs exponential times"


def not_jackson(model: Model) -> str | None:
    """Return the misfit of a method that needs a Jackson network."""
    if isinstance(model, Modulated):
        return "it needs a network that is not modulated"
    return "it needs routing by fixed probabilities" if joins_shortest(model) else not_markov(model)
