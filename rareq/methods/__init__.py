"""The simulation methods. Pass one as `method` to set its parameters; those left out are chosen automatically."""

from rareq.methods.balanced import Balanced
from rareq.methods.cross_entropy import CrossEntropy
from rareq.methods.crude import Crude
from rareq.methods.custom import Custom
from rareq.methods.ghost import Ghost
from rareq.methods.kroese_nicola import KroeseNicola
from rareq.methods.miretskiy import Miretskiy
from rareq.methods.nicola_zaburnenko import NicolaZaburnenko
from rareq.methods.parekh_walrand import ParekhWalrand
from rareq.methods.registry import applicable
from rareq.methods.reversal import Reversal
from rareq.methods.splitting import Splitting
from rareq.methods.subsolution import Subsolution

__all__ = [
    "Balanced",
    "CrossEntropy",
    "Crude",
    "Custom",
    "Ghost",
    "KroeseNicola",
    "Miretskiy",
    "NicolaZaburnenko",
    "ParekhWalrand",
    "Reversal",
    "Splitting",
    "Subsolution",
    "applicable",
]
