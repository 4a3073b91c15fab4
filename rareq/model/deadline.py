"""The tandem whose customers start again when they miss a deadline at the last node."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rareq.model import checks
from rareq.model.network import Network
from rareq.model.topologies import one_stream


@dataclass(frozen=True, init=False, repr=False)
class DeadlineTandem(Network):
    """What `tandem_with_deadline` returns. Its `routing`, `throughputs` and `loads` leave the misses out."""

    deadline: float

    def __init__(self, arrival: Any, services: Any, deadline: float, **options: Any) -> None:
        arrivals, services = one_stream(arrival, services)
        super().__init__(arrivals, services, np.eye(len(services), k=1), **options)
        self._assign(deadline=checks.magnitude(deadline, "deadline"))

    def __repr__(self) -> str:
        arguments = {"arrival": self.arrivals[0], "services": self.services, "deadline": self.deadline}
        return self._call("tandem_with_deadline", **arguments, **self._options())


def tandem_with_deadline(arrival: Any, services: Any, deadline: float, **options: Any) -> DeadlineTandem:
    """Return a tandem in which a customer must finish at the last node within `deadline` of joining it.

    One who does not, waiting or in service, leaves that node at once and joins the first again.
    `options` are `servers`, `capacities` and `names`, as for `Network`.
    """
    return DeadlineTandem(arrival, services, deadline, **options)
