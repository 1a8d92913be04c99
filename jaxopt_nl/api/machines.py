"""The machine and the derivative that a solver needs: by gradients, or by values alone."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_nl.api import defaults
from jaxopt_nl.engine import first_order
from jaxopt_nl.engine.direct_loop import DirectMachine, Request, SearchVerdict
from jaxopt_nl.engine.loop import Machine
from jaxopt_nl.engine.penalty_loop import PenaltyMachine
from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.engine.solver import DirectSearch, Solver, Start
from jaxopt_nl.engine.state import Outcome
from jaxopt_nl.engine.status import Criterion, Status, is_any
from jaxopt_nl.linalg.control import select
from jaxopt_nl.optimality import derivative, poll, smoothness, verdict
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.runtime import batches
from jaxopt_nl.runtime.functions import compiled

_SMOOTH_STEPS = 500  # A solve by derivatives that needs more has met a kink.


def machine_for(problem: Problem, solver: Solver, start: Start, *options: Any) -> Machine:
    """The machine of a solver. `options` are its step limit, history rows and callback."""
    if not isinstance(solver, DirectSearch):
        return Machine(problem, solver, start, verdict.certify, *options)
    certify = _finish if solver.finishers(problem) else poll.certify
    return (PenaltyMachine if problem.constrained else DirectMachine)(
        problem, solver, start, certify, *options
    )


def answer(machine: Machine, options: Implicit, outcome: Outcome) -> derivative.Answer:
    """The answer of a machine's solve, with its derivative."""
    solve = machine.problem, machine.solver, options, outcome
    if isinstance(machine, DirectMachine):
        return smoothness.answer(*solve, machine.start.x, compiled)
    return derivative.answer(*solve, compiled)


def _finish(problem: Problem, solver: DirectSearch, request: Request) -> SearchVerdict:
    """Run the finishers from the best point. The last one to run gives the verdict."""
    status, best, findings, evals, _ = untested = poll.untested(problem, request)
    going = request.wanted & is_any(status, Status.MAX_STEPS)
    for local in solver.finishers(problem):
        if local is None and not smoothness.has_derivatives(problem.lagrangian, best.x, best.duals):
            continue
        going &= evals < request.budget
        found = _run(problem, local, best.x, going, request.budget - evals)
        passes = going & is_any(found.status, Status.SUCCESS)
        if local is None:  # Autodiff sees no slope on a stair, so what is flat is left to values.
            passes &= is_any(found.findings.criterion, Criterion.NONE)
            passes &= ~jnp.any(found.findings.unknowns)
        decides = passes if local is None else going
        status, findings = select(decides, (found.status, found.findings), (status, findings))
        lower = going & (found.best.value < best.value) & (not problem.constrained)
        best = select(lower | (decides if problem.constrained else passes), found.best, best)
        evals, going = evals + found.evals, going & ~passes
    unfinished = is_any(request.status, Status.MAX_STEPS) & ~is_any(status, Status.UNBOUNDED)
    status, findings = select(unfinished, (untested.status, untested.findings), (status, findings))
    return SearchVerdict(status, best, findings, evals)


def _run(
    problem: Problem, solver: Solver | None, x: Array, wanted: Array, budget: Array
) -> Outcome:
    """A solve from x within a budget of evaluations. It evaluates nothing unless `wanted`."""
    if isinstance(solver, DirectSearch):
        solver = dataclasses.replace(solver, max_evals=budget)
    limit = _SMOOTH_STEPS if solver is None else solver.default_max_steps(problem)
    start = Start(
        x, first_order.no_duals(problem), jnp.zeros_like(x), jnp.zeros_like(x), warm=False
    )
    machine: Any = machine_for(
        problem, solver or defaults.choose(problem), start, jnp.int32(limit), None, None
    )
    spare = int(solver is None)  # The verdict's corrections count as one evaluation.
    state = batches.advance(
        machine, machine.init(), lambda progress: wanted & (progress.outcome.evals + spare < budget)
    )
    return state.progress.outcome
