"""The progress bar."""

import sys
from typing import Any

from rareq.clock import Clock

DELAY_SECONDS = 1.0
"""A shorter run is over before a bar could be read."""


class Progress:
    """A bar on standard error. By default it appears on a terminal or in a notebook, after a second."""

    def __init__(self, wanted: bool | None, clock: Clock) -> None:
        self._wanted = wanted
        self._clock = clock
        self._bar: Any = None
        self._fraction = 0.0
        self._note = ""

    def show(self, fraction: float, note: str) -> None:
        self._fraction, self._note = fraction, note
        self.tick()

    def tick(self) -> bool:
        """Redraw if it is time to. Returns False, so that it can stand where a loop asks whether to give up."""
        if self._bar is None and self._is_due():
            from tqdm.auto import tqdm

            quiet = type("Bar", (tqdm,), {"monitor_interval": 0})  # No monitor thread to outlive the run.
            layout = "rareq {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = quiet(total=1.0, bar_format=layout, leave=False, miniters=0, file=sys.stderr)
        if self._bar is not None:
            self._bar.set_postfix_str(self._note, refresh=False)
            self._bar.update(min(max(self._fraction, self._clock.elapsed / self._clock.max_seconds), 1) - self._bar.n)
        return False

    def _is_due(self) -> bool:
        if self._wanted is not None:
            return self._wanted
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return is_watched and self._clock.elapsed > DELAY_SECONDS

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
