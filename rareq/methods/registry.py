"""The methods by name."""

from typing import Any

from rareq.errors import ModelError
from rareq.methods.balanced import Balanced
from rareq.methods.base import Method
from rareq.methods.cross_entropy import CrossEntropy
from rareq.methods.crude import Crude
from rareq.methods.ghost import Ghost
from rareq.methods.kroese_nicola import KroeseNicola
from rareq.methods.miretskiy import Miretskiy
from rareq.methods.nicola_zaburnenko import NicolaZaburnenko
from rareq.methods.parekh_walrand import ParekhWalrand
from rareq.methods.reversal import Reversal
from rareq.methods.splitting import Splitting
from rareq.methods.subsolution import Subsolution
from rareq.model import checks
from rareq.model.overflow import Overflow, checked_overflow

_CLASSES: list[type[Method]] = [
    Reversal,
    Crude,
    ParekhWalrand,
    NicolaZaburnenko,
    CrossEntropy,
    Balanced,
    KroeseNicola,
    Miretskiy,
    Subsolution,
    Splitting,
    Ghost,
]
METHODS = {method.name: method for method in _CLASSES}


def applicable(overflow: Overflow) -> list[str]:
    """Return the names of the simulation methods that fit an event."""
    checked_overflow(overflow)
    return [name for name, method in METHODS.items() if method().misfit(overflow) is None]


def resolve(method: Any) -> Method | str:
    """Return the method that a name or a method object stands for. "auto" and "exact" stay as they are."""
    if isinstance(method, Method):
        return method
    names = ["auto", "exact", *METHODS]
    if isinstance(method, str) and method in names:
        return METHODS[method]() if method in METHODS else str(method)
    raise ModelError(
        f"method must be one of {', '.join(map(repr, names))}, or an object such as rareq.methods.Splitting(), "
        f"got {checks.shown(method)}.{checks.nearest(method, names)}"
    )
