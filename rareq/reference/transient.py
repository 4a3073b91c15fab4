"""The probability that a Markov chain is in its target at some moment up to a time T, by uniformization.

With a rate R above every state's, the chain moves by the matrix P = I + Q / R at the events of a Poisson process N:

    P(tau <= T) = sum over k of (law . P^k h) P(N(T) > k),

where h is each state's chance of stepping into the target (Jensen 1953). Every term is positive, and nothing is taken
from 1, so a tiny value keeps its digits.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rareq.arrays import Floats
from rareq.clock import Clock
from rareq.errors import UnsupportedError
from rareq.model import rules
from rareq.model.cycle import Cycle
from rareq.model.features import unsupported
from rareq.model.modulated import Model, phases_of, switching_of
from rareq.model.stages import stage_count
from rareq.reference import truncation
from rareq.reference._uniformize import Powers
from rareq.reference.cost import MAX_SECONDS, Budget, Size, refusal
from rareq.reference.markov import longest_stay, over, stationary_law
from rareq.reference.solve import TOLERANCE
from rareq.reference.space import FAIL, HIT, Search, Space

SUPPORTS = rules.SUPPORTS
"""The question solves unconnected groups of nodes one by one, which would be wrong if they shared a buffer."""
LAZINESS = 1.05
"""R over the fastest state's rate. Every state may then stay put, so the powers of P converge and do not oscillate."""
DEVIATIONS = 10
"""A Poisson count is so many standard deviations below its mean with a probability under exp(-50)."""
STEPS_PER_SWEEP = 12
"""About how many products with P do as much to forget the start as one double Gauss-Seidel sweep. It only plans."""
MOST_DENSE = 3_000
"""States up to which P may be squared as a dense matrix. One product then takes a second, and cannot be interrupted."""
SLOTS_PER_STEP, SLOT_TERMS = 16, 12
"""Squaring cuts T into 16 slots for each step that a path may need, and allows 12 steps in a slot. A slot has more
with a probability of 16^-13 / 13!, or 4e-26."""
LOG_DENSE_RANGE = math.log(1e-200)
"""Squaring uses plain doubles. A result above this has lost nothing to underflow, even over 1e60 steps."""


class Absorbing(NamedTuple):
    """A chain outside its target."""

    moves: Any  # The rates between its states, as a sparse array.
    tallies: Floats  # (columns, states): the rates into the target, and of customers whom each truncation turns away.
    log_law: Floats  # Of its first states at time 0.
    size: Size


def why_not_within(model: Model) -> str | None:
    """Say why uniformization does not cover the model, or return None if it does."""
    return unsupported(model, SUPPORTS)


def within_seconds(model: Model, cycle: Cycle, *, stationary: bool) -> float:
    """Return the nominal cost of `log_within`; inf if it does not fit or is too large."""
    if why_not_within(model):
        return math.inf
    space = _space(model, cycle, stationary)
    bounds, trials = space.bounds(truncation.FIRST_MARGIN), 1
    if len(space.truncated(bounds)):  # As in `truncation.planned_seconds`.
        bounds, trials = space.bounds(2 * truncation.likely_margins(space)), 3
    size, columns = space.size(bounds), 2 + len(space.truncated(bounds))
    if size.search_seconds == math.inf:
        return math.inf
    fastest, pace = rates_of(space, bounds)
    events = fastest * cycle.duration
    steps = min(_most_steps(events) + space.depth, STEPS_PER_SWEEP * size.sweeps * fastest / pace)
    seconds = size.search_seconds + min(steps * _step_seconds(size, columns), _squaring_seconds(size, events))
    seconds = trials * (seconds + (2 * size.elimination_seconds if stationary else 0))
    return float(seconds) if seconds <= MAX_SECONDS else math.inf


def log_within(model: Model, cycle: Cycle, clock: Clock, budget: Budget, *, stationary: bool) -> float:
    """Return the log probability of being in the target by the cycle's `duration`, from its start or the long run."""
    if reason := why_not_within(model):
        raise UnsupportedError(f"No exact solution covers this question: {reason}. Use method='auto', which simulates.")
    space = _space(model, cycle, stationary)

    def trial(bounds: Floats) -> tuple[float, Floats]:
        chain, at_once = (_from_long_run if stationary else _from_start)(space, bounds, clock, budget)
        logs = np.logaddexp(at_once, _log_totals(chain, cycle.duration, clock, budget))
        return min(float(logs[0]), 0.0), over(logs[1:], logs[0])

    # A trial pays as it goes. From a given start it solves no first-step equations, so it declares no rewards.
    return truncation.settle(space, trial, 1 if stationary else 0, budget, bounded=not stationary)


def _space(model: Model, cycle: Cycle, stationary: bool) -> Space:
    return Space(model, cycle.time_in_target(cycle.phase) if stationary else cycle)


def rates_of(space: Space, bounds: Floats) -> tuple[float, float]:
    """Bound the rate of the fastest state, and return it with the rate when each node has one busy server."""
    networks = phases_of(space.model)
    arrivals, services = (
        np.max([getattr(network, rates) for network in networks], axis=0)
        * [stage_count(timing) or 1 for timing in getattr(networks[0], timings)]
        for rates, timings in (("arrival_rates", "arrivals"), ("service_rates", "services"))
    )
    tops = np.minimum(space.tops, bounds)
    busy = np.minimum(tops, space.model.servers)
    fastest = arrivals.sum() + services @ busy + switching_of(space.model).sum(axis=1).max()
    fastest += space.leaving_rates @ np.where(space.leaving_rates > 0, tops - busy, 0)
    return float(fastest), float(services.sum())


def _moves(found: Search) -> Any:
    from scipy.sparse import csr_array

    chain = found.chain
    return csr_array((chain.rates, chain.targets, chain.starts), shape=(len(found.states),) * 2)


def _from_start(space: Space, bounds: Floats, clock: Clock, budget: Budget) -> tuple[Absorbing, Floats]:
    """Return the chain from the cycle's start, and the log of each tally at time 0."""
    seeds, log_law = space.coordinates.fresh(space.start, space.cycle.phase)
    found = space.search(bounds, seeds, clock, budget)
    tallies = np.delete(found.tallies, FAIL, axis=1).T
    return Absorbing(_moves(found), tallies, log_law, found.chain.size), np.full(len(tallies), -math.inf)


def _from_long_run(space: Space, bounds: Floats, clock: Clock, budget: Budget) -> tuple[Absorbing, Floats]:
    """Likewise from the stationary law."""
    from scipy.sparse import csr_array

    found, log_law = stationary_law(space, bounds, clock, budget)
    size, count = found.chain.size, len(found.states)
    # The search took the moves into its first state for escapes.
    returns = np.flatnonzero(found.tallies[:, FAIL])
    moves = _moves(found) + csr_array((found.tallies[returns, FAIL], (returns, 0 * returns)), shape=(count, count))
    inside, turned_away = space.cycle.target.contains(found.states[:, : space.model.size]), found.tallies[:, FAIL + 1 :]
    with np.errstate(divide="ignore"):
        columns = np.column_stack([np.log(inside * 1.0), np.log(turned_away * longest_stay(space))])
    moves = moves[np.flatnonzero(~inside)]
    tallies = np.vstack([moves @ (inside * 1.0), turned_away[~inside].T])
    chain = Absorbing(moves[:, np.flatnonzero(~inside)], tallies, log_law[~inside], size)
    return chain, np.logaddexp.reduce(columns + log_law[:, None], axis=0)


def _most_steps(events: float) -> float:
    return events + DEVIATIONS * math.sqrt(events)


def _step_seconds(size: Size, columns: int) -> float:
    return columns * (2e-7 + 3e-9 * (size.moves + 3 * size.states))


def _squarings(events: float, states: float) -> int:
    return math.ceil(math.log2(SLOTS_PER_STEP * (events + states)))


def _squaring_seconds(size: Size, events: float) -> float:
    if size.states > MOST_DENSE:
        return math.inf
    return (_squarings(events, size.states) + SLOT_TERMS) * (5e-5 + 1e-8 * size.states**2 + 1e-10 * size.states**3)


def _log_totals(chain: Absorbing, time: float, clock: Clock, budget: Budget) -> Floats:
    """Return the log of each tally's mean total up to the time."""
    from scipy.sparse import diags_array

    leaving = chain.moves.sum(axis=1) + chain.tallies[HIT]
    if not leaving.any():
        return np.full(len(chain.tallies), -math.inf)
    rate = LAZINESS * float(leaving.max())
    matrix = (chain.moves / rate + diags_array(1 - leaving / rate)).tocsr()
    matrix.eliminate_zeros()
    chain, events = chain._replace(moves=matrix, tallies=chain.tallies / rate), rate * time
    # Steps can take far longer than guessed. Giving up at the cost of squaring at most doubles the work.
    dense = _squaring_seconds(replace(chain.size, states=len(leaving)), events)
    if 2 * dense < budget.left:
        if (logs := _stepped(chain, events, clock, budget, dense)) is not None:
            return logs
        budget.left -= dense
        if (logs := _squared(chain, events, clock))[HIT] > LOG_DENSE_RANGE:
            return logs
    if (logs := _stepped(chain, events, clock, budget, budget.left)) is None:
        raise refusal(f"uniformization of its {chain.size} does not settle in the time allowed")
    return logs


def _stepped(chain: Absorbing, events: float, clock: Clock, budget: Budget, seconds: float) -> Floats | None:
    """Sum the series until bounds on its remainder agree; None if that takes more nominal seconds than allowed.

    After k steps, P^k h over P^k 1 is each state's hazard at the next step. Every later hazard is a weighted mean of
    these, so it lies between their least and their greatest. Once those agree, the remainder is geometric.
    """
    with np.errstate(divide="ignore"):
        columns = np.vstack([np.log(chain.tallies), np.zeros(chain.tallies.shape[1])])
    powers, totals = Powers(chain.moves, chain.log_law, columns, clock), np.full(len(chain.tallies), -math.inf)
    done, step_seconds = 0, _step_seconds(chain.size, len(columns))
    while True:
        # Batches grow with the steps made, so that looking at the bounds costs little, and so does overshooting.
        batch = min(32 + done // 8, 100_000)
        if (seconds := seconds - batch * step_seconds) < 0:
            return None
        budget.left -= batch * step_seconds
        tails = _log_poisson_tails(events, np.arange(done, done + batch + 1.0))
        terms = powers.advance(batch)[:, :-1] + tails[:-1, None]
        totals, done = np.logaddexp(totals, np.logaddexp.reduce(terms, axis=0)), done + batch
        logs = powers.logs()
        means = np.logaddexp.reduce(logs[:, : len(chain.log_law)] + chain.log_law, axis=1)
        hazards = logs[HIT] - logs[-1]
        # If no state leads to the target, a truncation may be why. Its tally shows once every state has been reached.
        is_closed = done >= len(hazards) and hazards.max() == -math.inf
        if is_closed or means[-1] + tails[-1] < totals[HIT] + math.log(TOLERANCE):
            return totals
        if done < events * -math.expm1(hazards.max()) - DEVIATIONS * math.sqrt(events):
            low, high = (
                np.logaddexp(totals[HIT], means[-1] + _log_geometric(hazard, events, done))
                for hazard in (hazards.min(), hazards.max())
            )
            if high <= low + TOLERANCE:
                # The other tallies go on at their present rates for as long as the path lasts.
                rest = np.logaddexp(totals, means[:-1] + min(math.log(events), -hazards.max()))
                return np.append(high, rest[1:])


def _log_geometric(log_hazard: float, events: float, done: int) -> float:
    """Return log(1 - E[(1 - q)^(N - done)]) for a hazard q and a Poisson count N that is surely above `done`."""
    if log_hazard < LOG_DENSE_RANGE:
        return log_hazard + math.log(events - done)
    hazard = math.exp(log_hazard)
    return math.log(-math.expm1(-events * hazard - done * math.log1p(-hazard)))


def _log_poisson_tails(mean: float, counts: Floats) -> Floats:
    """Return log P(N > count). Where that underflows, it is P(N = count + 1) 1F1(1; count + 2; mean)."""
    from scipy.special import gammainc, gammaln, hyp1f1

    with np.errstate(divide="ignore"):
        logs = np.log(gammainc(counts + 1, mean))
    far = counts[logs < LOG_DENSE_RANGE] + 1
    logs[logs < LOG_DENSE_RANGE] = far * math.log(mean) - mean - gammaln(far + 1) + np.log(hyp1f1(1, far + 1, mean))
    return logs


def _squared(chain: Absorbing, events: float, clock: Clock) -> Floats:
    """Find the matrix M and the totals c of a short slot, and double it: c <- c + M c and M <- M M.

    A row of M and its chance of absorption are rescaled to a sum of 1 after each product. Otherwise the rounding of
    that sum would act as a hazard of 1e-16 in every slot.
    """
    states = chain.moves.shape[0]
    squarings = _squarings(events, states)
    mean = math.ldexp(events, -squarings)
    tails = np.exp(_log_poisson_tails(mean, np.arange(SLOT_TERMS + 1.0)))
    power, matrix, totals = np.eye(states), np.zeros((states, states)), np.zeros(chain.tallies.T.shape)
    for k, tail in enumerate(tails):
        clock.check()
        matrix += math.exp(-mean) * mean**k / math.factorial(k) * power
        totals += tail * (power @ chain.tallies.T)
        power = chain.moves @ power
    for _ in range(squarings):
        clock.check()
        sums = (matrix.sum(axis=1) + totals[:, HIT])[:, None]
        matrix, totals = matrix / sums, totals / sums
        matrix[matrix < 1e-300] = 0  # Subnormal numbers are slow.
        matrix, totals = matrix @ matrix, totals + matrix @ totals
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(np.log(totals[: len(chain.log_law)]) + chain.log_law[:, None], axis=0)
