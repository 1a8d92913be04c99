"""The descent into nested programs, which every pass over a traced program shares.

A pass supplies a `Rule`, which gives the results of one equation. It hands an equation with nested
programs back to `descended`, or to `rebuilt` if it changes the types of values.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import CALLS, Traced, apply, interpret, scan_counts, trace

Rule = Callable[[Any, list[Any]], Sequence[Any]]

_TRANSPARENT = {name for name in (*CALLS, "cond", "scan", "while") if not name.startswith("custom")}


class Loop(NamedTuple):
    """The operands of a scan or a while loop, or anything that is listed like them."""

    tested: list[Any]  # The constants of a while loop's condition.
    constants: list[Any]
    carry: list[Any]
    rows: list[Any]


def called(equation: Any) -> Any:
    """The program that an equation calls, or None if it is no call."""
    key = CALLS.get(kind_of(equation) or "")
    return key and equation.params[key]


def is_transparent(equation: Any) -> bool:
    """Whether this is a call, loop or branch whose programs define its derivatives as well."""
    return kind_of(equation) in _TRANSPARENT


def loop_parts(equation: Any, operands: Sequence[Any]) -> Loop:
    """Values for the operands of a loop, by their role."""
    if equation.primitive.name == "while":
        tested, constants = equation.params["cond_nconsts"], equation.params["body_nconsts"]
        carried = len(equation.outvars)
    else:
        tested, (constants, carried) = 0, scan_counts(equation)
    ends = [0, tested, tested + constants, tested + constants + carried, len(operands)]
    return Loop(*(list(operands[a:b]) for a, b in zip(ends, ends[1:], strict=False)))


def run(program: Any, inputs: Sequence[Any], rule: Rule) -> list[Any]:
    """The results of a nested program under a rule."""
    constants = getattr(program, "consts", ())
    return interpret(getattr(program, "jaxpr", program), [*constants, *inputs], rule)


def rewritten(function: Traced, rule: Rule, *examples: Any) -> Traced:
    """A function traced anew under a rule, for arguments like `examples`."""

    def replay(*arguments: Any) -> Any:
        values = [*function.captured, *jax.tree.leaves(arguments)]
        return jax.tree.unflatten(function.results, interpret(function.program, values, rule))

    return trace(replay, *examples)


def unchanged(equation: Any, inputs: list[Any], **changes: Any) -> list[Any]:
    """The rule that leaves an equation as it is, under the settings that it was traced with."""
    with equation.ctx.manager:
        return apply(equation, *inputs, **changes)


def descended(equation: Any, inputs: list[Any], rule: Rule) -> list[Any]:
    """The results of an equation whose programs are rewritten by a rule that keeps their types."""
    if kind_of(equation) == "remat2":  # Its program has no place for the constants of a rule.
        return rebuilt(equation, inputs, rule)

    def rewrite(program: Any) -> Any:
        kinds = getattr(program, "in_avals", None) or [v.aval for v in program.invars]
        closed = jax.make_jaxpr(lambda *at: run(program, at, rule))(*kinds)
        return closed if isinstance(program, ClosedJaxpr) else closed.jaxpr

    params = {key: map_programs(rewrite, value) for key, value in equation.params.items()}
    return apply(equation, *inputs, **params)


def map_programs(function: Callable[[Any], Any], parameter: Any) -> Any:
    """A parameter of an equation, with `function(program)` for each program in it."""
    if isinstance(parameter, ClosedJaxpr | Jaxpr):
        return function(parameter)
    if isinstance(parameter, tuple) and any(isinstance(item, ClosedJaxpr) for item in parameter):
        items = [map_programs(function, item) for item in parameter]
        return tuple(items) if type(parameter) is tuple else type(parameter)(*items)
    return parameter


def can_rebuild(equation: Any) -> bool:
    """Whether `rebuilt` knows this equation. It knows no choice of platform and no batched loop."""
    if not is_transparent(equation) or equation.params.get("branches_platforms"):
        return False
    return (
        "cond_jaxpr" not in equation.params or not equation.params["cond_jaxpr"].out_avals[0].ndim
    )


def rebuilt(
    equation: Any,
    inputs: list[Any],
    rule: Rule,
    uniform: Callable[[Any], Any] = lambda value: value,
    cells: Sequence[Any] = (),
) -> list[Any]:
    """The results of a call, loop or branch that is built anew, so that a value may be any pytree.

    Args:
        equation: One that `can_rebuild` accepts.
        inputs: Its operands.
        rule: The rule for the equations inside.
        uniform: Converts a value to a form that is the same in all iterations, or in all branches.
        cells: Objects among the inputs whose attribute `value` the rule may set.
    """
    name, params = equation.primitive.name, equation.params

    def state() -> list[Any]:
        return [cell.value for cell in cells]

    def restore(values: list[Any]) -> None:
        for cell, value in zip(cells, values, strict=True):
            cell.value = value

    def step(program: Any, before: list[Any], *values: Any) -> tuple[list[Any], list[Any]]:
        restore(before)
        return list(map(uniform, run(program, values, rule))), state()

    if name == "remat2":
        options = {"policy": params["policy"], "prevent_cse": bool(params["prevent_cse"])}
        results, after = jax.checkpoint(
            _thunk(step, params["jaxpr"], state(), *inputs), **options
        )()
    elif name == "cond":
        branches = [_thunk(step, branch, state(), *inputs[1:]) for branch in params["branches"]]
        results, after = lax.switch(inputs[0], branches)
    elif name == "while":
        loop = loop_parts(equation, inputs)
        results, after = lax.while_loop(
            lambda at: step(params["cond_jaxpr"], at[1], *loop.tested, *at[0])[0][0],
            lambda at: step(params["body_jaxpr"], at[1], *loop.constants, *at[0]),
            (list(map(uniform, loop.carry)), state()),
        )
    elif name == "scan":
        loop = loop_parts(equation, inputs)

        def body(at: Any, row: list[Any]) -> tuple[Any, list[Any]]:
            found, following = step(params["jaxpr"], at[1], *loop.constants, *at[0], *row)
            return (found[: len(loop.carry)], following), found[len(loop.carry) :]

        start, how = (list(map(uniform, loop.carry)), state()), ("length", "reverse", "unroll")
        (carry, after), rows = lax.scan(body, start, loop.rows, *(params[key] for key in how))
        results = [*carry, *rows]
    else:
        return run(called(equation), inputs, rule)
    restore(after)
    return results


def edited(
    program: Any,
    edit: Callable[[Any], Iterable[Any]],
    stop: Callable[[Any], bool] = lambda _: False,
) -> Any:
    """A program with the equations `edit(program)`, and likewise in its calls and loop bodies.

    A call with a rule for `vmap` stays as it is, since that rule has its own program. So does
    the inside of an equation at which the descent is told to `stop`.
    """
    bodies = CALLS | {"custom_vmap_call": None, "scan": "jaxpr", "while": "body_jaxpr"}

    @functools.cache  # Programs that were shared stay so, and are lowered once.
    def whole(old: Any) -> Any:
        lines = list(edit(old.replace(eqns=list(map(descend, old.eqns)))))
        same = len(lines) == len(old.eqns) and all(map(operator.is_, lines, old.eqns))
        return old if same else old.replace(eqns=lines)

    @functools.cache
    def nested(old: Any) -> Any:
        if not isinstance(old, ClosedJaxpr):
            return whole(old)
        return old if whole(old.jaxpr) is old.jaxpr else old.replace(jaxpr=whole(old.jaxpr))

    def descend(equation: Any) -> Any:
        key = bodies.get(kind_of(equation) or "")
        if key is None or stop(equation) or nested(equation.params[key]) is equation.params[key]:
            return equation
        return equation.replace(params=equation.params | {key: nested(equation.params[key])})

    return whole(program)


def _thunk(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return lambda: function(*arguments)
