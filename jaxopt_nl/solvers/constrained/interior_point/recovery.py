"""What to do when the line search gets nowhere: restore feasibility, start again, or stop."""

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
_WILD = 30  # Steps with a huge inertia correction that send the method back to its start.
_DIVERGED = 1e3
_RESTARTS = 3
_JOLT = 0.3  # The first jolt, as a share of each length. Later ones are longer.


class Watch(NamedTuple):
    """Signs of trouble.

    Attributes:
        short: How many steps in a row were short, or left the violation as it was.
        idle: How many steps in a row changed nothing but rounding errors.
        wild: How many steps since the last restart needed a huge inertia correction, in vain.
        restarts: How often the method has started again.
        caution: The factor on the first barrier, which grows with each return to the start.
        target: The violation that ends restoration. It falls tenfold each time, so the two
            phases cannot undo each other's work for ever.
    """

    short: Array
    idle: Array
    wild: Array
    restarts: Array
    caution: Array
    target: Array

    def after_step(
        self, sub: Subproblem, old: Search, new: Search, shift: Array, eps: float
    ) -> "Watch":
        """The counts once the search `old` has led to the search `new`."""
        stuck = new.violation > jnp.maximum(0.9 * old.violation, NEARLY_FEASIBLE)
        stuck &= (old.length < 0.02) | (abs(new.violation - old.violation) < 0.01 * old.violation)
        tiny = jnp.all(abs(new.step.x) <= 10 * eps * abs(new.base.x) + eps**2)
        tiny &= sub.restoring | (new.violation <= NEARLY_FEASIBLE)
        flat = (abs(new.slope) <= 10 * eps * abs(new.merit)) & (new.error > 0.9 * old.error)
        flat &= sub.restoring | ~new.infeasible(eps)
        falling = (new.violation <= NEARLY_FEASIBLE) & (new.merit < old.merit - 1e-4 * sub.unit)
        wild = (shift > 1e3) & ~sub.restoring & ~falling
        return self._replace(
            short=jnp.where(stuck, self.short + 1, 0),
            idle=jnp.where(tiny | flat, self.idle + 1, 0),
            wild=jnp.where(wild, self.wild + 1, self.wild),
        )


class Recovery(NamedTuple):
    """A decision.

    Attributes:
        fresh: Whether to begin a new subproblem at the base of the search.
        jolt: Whether to move away from the base first.
        home: Whether to go back to the start of the solve instead.
        entry: `Subproblem.entry` from now on.
        watch: The counts from now on.
        stop: Why to give up, if at all.
    """

    fresh: Array
    jolt: Array
    home: Array
    entry: Array
    watch: Watch
    stop: Array


def decide(
    sub: Subproblem, search: Search, watch: Watch, stepped: Array, growth: Array, eps: float
) -> Recovery:
    """Choose the phase of the next tick.

    Only a restoration that converges, while the violation stays, shows infeasibility. As that
    may be a saddle or a poor local minimum of the violation, it must happen from several points.
    The `growth` of x since the start shows a solve that buys a fall in f with infeasibility.
    """
    restoring, violation = sub.restoring, search.violation
    failed = search.exhausted(sub, eps) | (watch.idle > _IDLE)
    enter = ~restoring & (failed | (watch.short >= _JAMMED)) & search.infeasible(eps)
    enter &= (watch.idle <= _IDLE) | (violation > eps**0.5)
    leave = restoring & stepped & (violation <= watch.target)
    negligible = eps**0.5 * sub.unit / sub.entry * violation * violation
    converged = stepped & (jnp.maximum(search.error, abs(search.slope)) <= negligible)
    # A search that rounding has ended leaves a small error. One that a kink has ended does not.
    stationary = search.error <= eps**-0.25 * negligible
    lost = ~enter & ~leave & (failed | (restoring & converged))
    infeasible = lost & restoring & (violation > eps**0.5)
    nearly_solved = ~restoring & (search.error <= eps**0.5 * sub.unit)
    diverged = (growth > _DIVERGED) & (violation > 0.1) & (search.merit < -0.5 * sub.unit)
    astray = ((watch.wild >= _WILD) | diverged) & ~enter & ~leave
    restart = (lost | astray) & ~nearly_solved & (watch.restarts < _RESTARTS)

    home, fresh = restart & astray, enter | leave | restart
    target = jnp.where(enter, 0.1 * jnp.minimum(violation, watch.target), watch.target)
    watch = Watch(
        jnp.where(fresh, 0, watch.short),
        jnp.where(fresh, 0, watch.idle),
        jnp.where(restart, 0, watch.wild),
        jnp.where(restart, watch.restarts + 1, watch.restarts),
        jnp.where(home, 20 * watch.caution, watch.caution),
        jnp.where(restart, jnp.inf, target),
    )
    entry = jnp.where(enter, violation, jnp.where(fresh, 0.0, sub.entry))
    stop = stop_if(
        (infeasible & stationary & ~fresh, Status.INFEASIBLE), (lost & ~fresh, Status.STALLED)
    )
    return Recovery(fresh, restart & infeasible, home, entry, watch, stop)


def reopen(
    sides: Sides, search: Search, recovery: Recovery, start: Array, lengths: Array
) -> Search:
    """The search whose trial begins a new subproblem, with no multipliers.

    A jolt is an irregular move, to break any symmetry that holds x on a saddle. Being a step, it
    is halved if the functions are not finite there.
    """
    base = search.base
    restarts = recovery.watch.restarts
    size = jnp.where(restarts % 2 == 0, -_JOLT, _JOLT) * restarts.astype(base.x.dtype)
    moved = jnp.where(recovery.home, start, base.x + size * lengths * generic_vector(base.x))
    moved = sides.push(moved, PUSH * lengths, PUSH * lengths)
    dx = jnp.where((recovery.jolt | recovery.home) & sides.free, moved - base.x, 0.0)
    step = Iterate(dx, *(jnp.zeros_like(part) for part in base[1:]))
    base = base._replace(y=step.y, z=step.z)
    return search._replace(base=base, step=step, length=jnp.ones_like(search.length))
