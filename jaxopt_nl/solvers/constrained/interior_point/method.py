"""The interior-point method: one tick evaluates a trial, judges it, and proposes the next."""

import dataclasses
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine import structure
from jaxopt_nl.engine.problem import Kind, Point, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.sparsity import CHOICES, Sparsity, is_choice
from jaxopt_nl.linalg.control import select
from jaxopt_nl.parts import scaling
from jaxopt_nl.parts.filter import Filter
from jaxopt_nl.solvers.constrained.interior_point import barrier, model, newton, recovery
from jaxopt_nl.solvers.constrained.interior_point.barrier import PUSH, Subproblem
from jaxopt_nl.solvers.constrained.interior_point.iterate import Iterate, Sides
from jaxopt_nl.solvers.constrained.interior_point.search import Search, new_filter, switching_length

_FIRST_DAMPING = 0.03  # Stands in for the curvature of the rows while no multipliers are known.


class State(NamedTuple):
    """The point to evaluate next, and what it will be judged against."""

    start: Array  # The first x.
    units: Array
    trial: Iterate
    search: Search
    subproblem: Subproblem
    filter: Filter
    counters: recovery.Counters
    damping: Array
    shift: Array  # The last inertia correction that was not zero.
    fresh: Array  # Whether the trial begins a subproblem, and so needs only to be finite.
    warm: Array | None  # Whether the trial is a warm start.
    secant: model.Secant | None


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Solver):
    """Primal-dual interior-point method with a filter line search.

    It takes Newton steps on the conditions

        ∇f = ∇eq'λ + ∇ineq'z + bound terms,   eq = 0,   ineq = s,   gap·z = μ,

    where a gap is a slack or the distance to a bound, and lowers μ with their error. The Hessian
    is shifted until the Newton system has the inertia of a minimum. A step must improve the
    violation or the barrier function; if it does not, second-order corrections are tried, then
    shorter steps, and then a restoration phase that minimizes the violation alone. Equalities may
    be dependent, or outnumber the unknowns. A step costs O(n³ + mn²) with dense matrices, and
    follows the size of the factor with sparse ones.

    After Wächter and Biegler, Mathematical Programming 106 (2006).

    Attributes:
        hessian: "exact" second derivatives, or a damped "bfgs" model from first derivatives.
        barrier: The first μ, relative to the change in f over a long move in one variable. A
            warm start lowers it to suit its error.
        sparse: Whether the matrices are sparse: None for whichever is cheaper, True, False, or a
            `Sparsity` that supplies their patterns. Sparse ones need the exact Hessian.
        shrink: μ follows the error at this ratio, and faster once that is small.

    Examples:
        >>> solution = nl.minimize(
        ...     jnp.sum, jnp.zeros(2), ineq=lambda x: 2 - x @ x, solver=nl.InteriorPoint()
        ... )
        >>> print(solution.x.round(6), solution.multipliers.ineq.round(6))
        [-1. -1.] 0.5
    """

    kinds: ClassVar[frozenset[Kind]] = frozenset(Kind) - {Kind.ROOT}
    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})

    hessian: Literal["exact", "bfgs"] = "exact"
    barrier: float = 0.1
    sparse: bool | Sparsity | None = None
    shrink: float = 0.03

    def validate(self) -> None:
        self.require(self.barrier > 0, "barrier", "positive")
        self.require((self.shrink > 0) & (self.shrink < 1), "shrink", "between 0 and 1")
        self.require(is_choice(self.sparse), "sparse", CHOICES)
        self.require(self.hessian == "exact" or not self.sparse, "hessian", "'exact' if sparse")

    def _sparse_option(self) -> bool | Sparsity | None:
        return self.sparse if self.hessian == "exact" else False

    def factors(self, problem: Problem) -> bool:
        return True

    def init(self, problem: Problem, start: Start) -> State:
        rows = problem.m_eq + problem.m_ineq
        if problem.structure is None:
            problem.require_dense(max(problem.n, rows), problem.n, self, "AugmentedLagrangian")
        sides, span = Sides(problem), scaling.lengths(problem, start.x)
        x = start.x if start.warm else sides.enter(start.x, PUSH, span)
        z = jnp.maximum(sides.join(start.lower, start.upper, start.duals.ineq), 0.0)
        gap = sides.gaps(x, jnp.ones(problem.m_ineq, x.dtype))
        at = Iterate(x, gap, start.duals.eq, jnp.where(sides.present, z, 0.0))
        zero, one, count = jnp.zeros((), x.dtype), jnp.ones((), x.dtype), jnp.int32(0)
        return State(
            start=x,
            units=jnp.ones_like(x),
            trial=at,
            search=Search(at, at, one, zero, zero, zero, zero, zero, count),
            subproblem=Subproblem(one, one, jnp.ones(rows, x.dtype), span, zero),
            filter=new_filter(zero),
            counters=recovery.Counters(
                count, count, count, count, one, jnp.full_like(one, jnp.inf)
            ),
            damping=zero,
            shift=zero,
            fresh=jnp.asarray(True),
            warm=jnp.asarray(True) if start.warm else None,
            secant=model.no_secant(problem, x) if self.hessian == "bfgs" else None,
        )

    def tick(self, problem: Problem, state: State) -> tuple[State, Report]:
        sides, eps, fresh = Sides(problem), problem.eps, state.fresh
        search, old, idle = state.search, state.subproblem, state.counters.idle > 0

        # Evaluate the trial, and fit its slacks and multipliers to what was found.
        point, local, secant = self._evaluate(sides, state)
        level = self.barrier * state.counters.barrier_factor
        new = barrier.remeasure(sides, old, local, fresh, level)
        local = barrier.relax(sides, new, local, state.trial)
        push = jnp.minimum(PUSH, 0.1 * state.counters.target)
        at = barrier.centre(sides, new, local, state.trial, fresh, push)
        damping = search.next_damping(old, state.damping, local.length)
        damping = jnp.where(fresh, _FIRST_DAMPING, damping)
        duals = sides.duals(at)
        if state.warm is not None:
            duals = select(state.warm, sides.duals(state.trial), duals)
            new, at = select(
                state.warm, barrier.resume(sides, new, local, state.trial, self.shrink), (new, at)
            )
            damping = jnp.where(state.warm, 0.0, damping)
        # The sizes define the aim of restoration, so its error must be that of the old ones.
        aim = new._replace(sizes=jnp.where(old.restoring & ~fresh, old.sizes, new.sizes))
        errors, logs = barrier.assess(sides, aim, local, at), jnp.sum(jnp.log(at.gap))

        # Judge it.
        theta, phi = old.merit(local.value, at, errors.residual, logs)
        passes, remember = search.judge(old, state.filter, theta, phi, eps)
        undecided = search.is_within_rounding(old, theta, phi, eps)
        passes |= undecided & (idle | (errors.overall < 0.9 * search.error))
        finite = jnp.isfinite(local.value + errors.overall + logs)
        escapes = finite & ~passes & ~fresh & search.escapes(old, theta, phi)
        accepted = finite & (passes | escapes | fresh)
        correcting = finite & ~accepted & search.wants_correction(theta)

        # A new barrier or new units make a new merit function, and so a new filter.
        lower = jnp.where(fresh, new.barrier, barrier.lowered(new, errors, idle, self.shrink))
        renew = fresh | (lower < old.barrier) | barrier.has_drifted(old, new)
        renew &= accepted
        sub = select(renew, new._replace(barrier=lower), old)
        unit, damping = select(accepted, (new.unit, damping), (old.unit, state.damping))
        sub = sub._replace(unit=unit)
        theta, phi = sub.merit(local.value, at, errors.residual, logs)
        past = select(accepted & remember, state.filter.add(*search.margins(old)), state.filter)
        past = select(escapes, new_filter(theta)._replace(ceiling=search.violation), past)
        past = select(renew, new_filter(theta), past)

        # The Newton step from an accepted point; from a refused one, its correction.
        direction = newton.direction(sides, sub, local, at, errors, damping, state.shift, accepted)
        reach = search.reach(at.x, direction.step.x, local.units, fresh)
        longest = jnp.minimum(direction.longest, reach)
        at = at._replace(y=jnp.where(direction.diverged, 0.0, at.y))
        switch = switching_length(theta, -direction.slope / sub.unit)
        onward = Search(
            at,
            direction.step,
            longest,
            theta,
            phi,
            errors.overall,
            direction.slope,
            switch,
            jnp.int32(0),
        )
        stepped = accepted & ~fresh
        counted = state.counters.after_step(sub, search, onward, direction.shift, eps)
        counters = select(stepped, counted, state.counters)
        search = select(accepted, onward, search.retreat(correcting))

        growth = jnp.max(jnp.abs(search.base.x) / jnp.maximum(jnp.abs(state.start), state.units))
        decision = recovery.decide(sub, search, counters, stepped, growth, eps)
        search = select(
            decision.fresh,
            recovery.reopen(sides, search, decision, state.start, local.length),
            search,
        )
        chosen = select(correcting & ~decision.fresh, onward, search)
        following = State(
            start=state.start,
            units=jnp.where(accepted, local.units, state.units),
            trial=sides.advance(chosen.base, chosen.step, chosen.length),
            search=search,
            subproblem=sub._replace(entry=decision.entry),
            filter=past,
            counters=decision.counters,
            damping=damping,
            shift=jnp.where(accepted & (direction.shift > 0), direction.shift, state.shift),
            fresh=decision.fresh | (fresh & ~finite),
            warm=None if state.warm is None else jnp.asarray(False),
            secant=None if secant is None else select(accepted, secant, state.secant),
        )
        return following, Report(point, accepted, decision.stop, duals)

    def _evaluate(
        self, sides: Sides, state: State
    ) -> tuple[Point, model.Model, model.Secant | None]:
        problem, x, duals = sides.problem, state.trial.x, sides.duals(state.trial)
        restoring, secant = state.subproblem.restoring, state.secant
        weight = jnp.where(restoring, 0.0, jnp.ones((), x.dtype))
        if secant is None:
            point, hessian = structure.second_order(problem, x, duals, weight)
        else:
            point = problem.linearize(x)
            secant = model.learn(sides, secant, point, duals, state.fresh | restoring)
            hessian = weight * secant.matrix
        local = model.expand(
            sides, point, hessian, state.start, restoring, state.units, state.fresh
        )
        return point, local, secant
