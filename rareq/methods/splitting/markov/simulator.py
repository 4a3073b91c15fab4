"""The simulator of models whose rules make a Markov chain."""

import math

import numpy as np

from rareq.arrays import Flags, Ints
from rareq.engine.job import Job
from rareq.methods.splitting.markov.escapes import with_escapes
from rareq.methods.splitting.markov.jobs import JumpChain, markov_job
from rareq.methods.splitting.markov.tuning import flat_job, tuned_job
from rareq.methods.splitting.simulator import Simulator
from rareq.model.cycle import ANY_COUNT, Cycle, Regeneration
from rareq.model.features import MARKOV
from rareq.model.modulated import joins_shortest

STANDS_OUT = 6
"""A state that a sample holds this often is no chance repeat among many that are equally rare."""
RAREST = math.log(1e-7)
"""Cycles between visits to a state that is rarer than this are too long even for a pilot run."""


class MarkovSimulator(Simulator):
    supports = MARKOV

    def plain(self, cycle: Cycle) -> Job:
        return markov_job(JumpChain.of(self.model, cycle, self.run.check).plain_tables())

    def rare(self, cycle: Cycle, tilt: bool | None, *, traced: bool = False) -> Job:
        attempt = cycle if traced else with_escapes(self.model, cycle, self.run)
        chain = JumpChain.of(self.model, attempt, self.run.check)
        if cycle.regeneration:
            # The importance function is that of a busy cycle, which like this one ends among the typical states.
            returning = (cycle.regeneration.counts != ANY_COUNT) | cycle.target.in_level
            return tuned_job(chain, cycle.busy_cycle(returning), self.run, tilt)
        chain = chain if traced else chain.from_first_arrival(self.run.check)
        # Escapes are not very rare, so splitting by the level alone will do.
        return tuned_job(chain, cycle, self.run, tilt) if attempt is cycle else flat_job(chain, self.run)

    def regeneration(self, counts: Ints, phases: Ints, returning: Flags) -> Regeneration | None:
        """Every state regenerates. Return the commonest, or if none stands out, each coordinate's commonest value."""
        states = np.column_stack([np.where(returning, counts, ANY_COUNT), phases])[len(phases) // 8 :]
        rows, times = np.unique(states, axis=0, return_counts=True)
        # Of states that are about as common, the emptiest has the best importance function.
        row = rows[np.where(times >= 0.7 * times.max(), rows[:, :-1].sum(axis=1), math.inf).argmin()]
        if times.max() < STANDS_OUT and not joins_shortest(self.model):
            columns = [np.unique(column, return_counts=True) for column in states.T]
            if sum(math.log(times.max() / len(states)) for _, times in columns) < RAREST:
                return None
            row = np.array([values[times.argmax()] for values, times in columns])
        return Regeneration(row[:-1], int(row[-1]))
