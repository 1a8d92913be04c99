"""What to do when the line search fails: restore feasibility, start again, or stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.generic import generic_vector
from jaxopt_nl.solvers.constrained.interior_point.barrier import PUSH, Subproblem
from jaxopt_nl.solvers.constrained.interior_point.iterate import Iterate, Sides
from jaxopt_nl.solvers.constrained.interior_point.search import NEARLY_FEASIBLE, Search

_JAMMED = 8  # Short steps in a row that send an infeasible iterate to restoration.
_IDLE = 8  # Steps in a row within rounding that end the solve.
_LARGE_SHIFTS = 30  # Steps with a huge inertia correction that send the method back to its start.
_DIVERGED = 1e3
_RESTARTS = 3
_PERTURBATION = 0.3  # The first one, as a share of each length. Later ones are longer.


class Counters(NamedTuple):
    """Counts of the steps that made no progress, and of the recoveries from them.

    Attributes:
        short: How many steps in a row were short, or left the violation as it was.
        idle: How many steps in a row changed nothing but rounding errors.
        large_shifts: How many steps since the last restart needed a huge inertia correction,
            and did not lower the merit.
        restarts: How often the method has started again.
        barrier_factor: The factor on the first barrier, which grows with each return to the start.
        target: The violation that ends restoration. It falls tenfold each time, so the two
            phases cannot undo each other's work for ever.
    """

    short: Array
    idle: Array
    large_shifts: Array
    restarts: Array
    barrier_factor: Array
    target: Array

    def after_step(
        self, sub: Subproblem, old: Search, new: Search, shift: Array, eps: float
    ) -> "Counters":
        """The counts once the search `old` has led to the search `new`."""
        stuck = new.violation > jnp.maximum(0.9 * old.violation, NEARLY_FEASIBLE)
        stuck &= (old.length < 0.02) | (abs(new.violation - old.violation) < 0.01 * old.violation)
        tiny = jnp.all(abs(new.step.x) <= 10 * eps * abs(new.base.x) + eps**2)
        tiny &= sub.restoring | (new.violation <= NEARLY_FEASIBLE)
        flat = (abs(new.slope) <= 10 * eps * abs(new.merit)) & (new.error > 0.9 * old.error)
        flat &= sub.restoring | ~new.infeasible(eps)
        falling = (new.violation <= NEARLY_FEASIBLE) & (new.merit < old.merit - 1e-4 * sub.unit)
        large_shifts = (shift > 1e3) & ~sub.restoring & ~falling
        return self._replace(
            short=jnp.where(stuck, self.short + 1, 0),
            idle=jnp.where(tiny | flat, self.idle + 1, 0),
            large_shifts=jnp.where(large_shifts, self.large_shifts + 1, self.large_shifts),
        )


class Recovery(NamedTuple):
    """A decision.

    Attributes:
        fresh: Whether to begin a new subproblem at the base of the search.
        perturb: Whether to move away from the base first.
        to_start: Whether to go back to the start of the solve instead.
        entry: `Subproblem.entry` from now on.
        counters: The counts from now on.
        stop: Why to give up, if at all.
    """

    fresh: Array
    perturb: Array
    to_start: Array
    entry: Array
    counters: Counters
    stop: Array


def decide(
    sub: Subproblem, search: Search, counters: Counters, stepped: Array, growth: Array, eps: float
) -> Recovery:
    """Choose the phase of the next tick.

    Only a restoration that converges, while the violation stays, shows infeasibility. As that
    may be a saddle or a poor local minimum of the violation, it must happen from several points.
    The `growth` of x since the start shows a solve that lowers f by becoming infeasible.
    """
    restoring, violation = sub.restoring, search.violation
    failed = search.exhausted(sub, eps) | (counters.idle > _IDLE)
    enter = ~restoring & (failed | (counters.short >= _JAMMED)) & search.infeasible(eps)
    enter &= (counters.idle <= _IDLE) | (violation > eps**0.5)
    leave = restoring & stepped & (violation <= counters.target)
    negligible = eps**0.5 * sub.unit / sub.entry * violation * violation
    converged = stepped & (jnp.maximum(search.error, abs(search.slope)) <= negligible)
    # A search that rounding has ended leaves a small error. One that a kink has ended does not.
    stationary = search.error <= eps**-0.25 * negligible
    given_up = ~enter & ~leave & (failed | (restoring & converged))
    infeasible = given_up & restoring & (violation > eps**0.5)
    nearly_solved = ~restoring & (search.error <= eps**0.5 * sub.unit)
    diverged = (growth > _DIVERGED) & (violation > 0.1) & (search.merit < -0.5 * sub.unit)
    unstable = ((counters.large_shifts >= _LARGE_SHIFTS) | diverged) & ~enter & ~leave
    restart = (given_up | unstable) & ~nearly_solved & (counters.restarts < _RESTARTS)

    to_start, fresh = restart & unstable, enter | leave | restart
    target = jnp.where(enter, 0.1 * jnp.minimum(violation, counters.target), counters.target)
    counters = Counters(
        jnp.where(fresh, 0, counters.short),
        jnp.where(fresh, 0, counters.idle),
        jnp.where(restart, 0, counters.large_shifts),
        jnp.where(restart, counters.restarts + 1, counters.restarts),
        jnp.where(to_start, 20 * counters.barrier_factor, counters.barrier_factor),
        jnp.where(restart, jnp.inf, target),
    )
    entry = jnp.where(enter, violation, jnp.where(fresh, 0.0, sub.entry))
    stop = stop_if(
        (infeasible & stationary & ~fresh, Status.INFEASIBLE), (given_up & ~fresh, Status.STALLED)
    )
    return Recovery(fresh, restart & infeasible, to_start, entry, counters, stop)


def reopen(
    sides: Sides, search: Search, recovery: Recovery, start: Array, lengths: Array
) -> Search:
    """The search whose trial begins a new subproblem, with no multipliers.

    A perturbation is an irregular move, to break any symmetry that holds x on a saddle. Being a
    step, it is halved if the functions are not finite there.
    """
    base = search.base
    restarts = recovery.counters.restarts
    size = jnp.where(restarts % 2 == 0, -_PERTURBATION, _PERTURBATION)
    size *= restarts.astype(base.x.dtype)
    moved = jnp.where(recovery.to_start, start, base.x + size * lengths * generic_vector(base.x))
    moved = sides.push(moved, PUSH * lengths, PUSH * lengths)
    dx = jnp.where((recovery.perturb | recovery.to_start) & sides.free, moved - base.x, 0.0)
    step = Iterate(dx, *(jnp.zeros_like(part) for part in base[1:]))
    base = base._replace(y=step.y, z=step.z)
    return search._replace(base=base, step=step, length=jnp.ones_like(search.length))
