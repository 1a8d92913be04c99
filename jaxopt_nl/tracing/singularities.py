"""Where in a program the chain rule may meet 0·∞, and what can be done there.

A *cusp* is an operation whose slope is infinite at a finite value, like a square root at zero. An
*overflow* is an infinite value that a later operation absorbs, like an exponential in a divisor.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxopt_nl.tracing.dataflow import REARRANGING, Graph, Place, Step, Value
from jaxopt_nl.tracing.nesting import is_transparent

_ROOTS = {"sqrt", "cbrt", "pow"}
CUSPS = _ROOTS | {"asin", "acos", "acosh", "atan2"}
SOURCES = {"exp", "exp2", "expm1", "cosh", "sinh", "log", "log1p", "pow", "sqrt", "rsqrt"}
"""Infinite or NaN at some finite argument, like a quotient by data that hold a zero."""

_SATURATING = {"exp", "exp2", "expm1", "tanh", "atan", "logistic", "erf", "erfc"}
_SINKS = _SATURATING | {"pow", "rsqrt", "select_n", "min", "max"}
"""Finite at some argument that is not, like a quotient at an infinite divisor."""

_SLOPED = CUSPS | SOURCES | {"mul", "div", "square", "integer_pow"}
"""Elementwise, with slopes that can be infinite."""

_COMPRESSING = _ROOTS | {"log", "log1p", "rsqrt", "asinh"}
"""A huge argument still has an effect on these."""

_LINEAR_AT_ZERO = REARRANGING | set(
    """abs asin asinh atan atanh convert_element_type cumsum dot_general erf expm1 log1p max min mul
    neg real reduce_max reduce_min reduce_sum sin sinh tan tanh""".split()  # noqa: SIM905
)
_POWERS = {"square", "integer_pow", "pow"}
_JUMPING = {"eq", "ne", "lt", "le", "gt", "ge", "sign", "floor", "ceil", "rem"}


class Curvature(enum.Enum):
    """How second derivatives are taken on a cusp."""

    STEEP = "from the steep slope alone"
    BESIDE = "from the value just beside the cusp, at which the slope is that steep"
    UNKNOWN = "NaN, unless the function is linear in the result"


class Guard(NamedTuple):
    """How the slopes of one operation are kept finite."""

    capped: bool  # Whether a finite slope near overflow is cut, because all of its uses saturate.
    curvature: Curvature


def guards(program: Any) -> dict[Place, Guard]:
    """The operations at risk in a program whose last input is x."""
    graph = Graph(program, is_transparent)
    steps, moving = graph.steps, graph.downstream(graph.inputs[-1:], _all)

    def is_source(step: Step) -> bool:
        by_data = step.name == "div" and step.inputs[1].literal is None
        return step.name in SOURCES or (by_data and step.inputs[1] not in moving)

    infinite = graph.downstream((v for s in filter(is_source, steps) for v in s.outputs), _all)
    absorbed = graph.upstream((v for step in steps for v in _absorbing(step, _SINKS)), _all)
    unsaturated = graph.upstream(
        [*graph.outputs, *(step.inputs[0] for step in steps if step.name in _COMPRESSING)],
        lambda step: [v for v in step.inputs if v not in _absorbing(step, _SATURATING)],
    )
    curvatures = _curvatures(graph, moving)
    return {
        step.place: Guard(result not in unsaturated, curvature)
        for step in steps
        if step.name in _SLOPED
        and (result := step.outputs[0]).aval.dtype in (np.float32, np.float64)
        if step.name in CUSPS or (result in infinite and result in absorbed)
        if (curvature := curvatures.get(result, Curvature.STEEP)) is not None
    }


def _curvatures(graph: Graph, moving: set[Value]) -> dict[Value, Curvature | None]:
    """For each cusp at which the value is zero, how to treat it. None leaves it to plain JAX.

    What follows may be flat there, as a square is. Then the product of the two slopes has a finite
    limit, and a steep slope times zero would miss it.
    """
    cusps = {step.outputs[0]: step for step in graph.steps if _is_zero_at_cusp(step)}
    if not cusps:
        return {}
    zeros = graph.forward(
        {value: frozenset([value]) for value in cusps},
        lambda step, marks: _union(marks[: len(_linear(step))]),
    )
    flattened = _union([_flattened(step, zeros) for step in graph.steps])
    squares = [step.outputs[0] for step in graph.steps if _is_quadratic(step, moving)]
    quadratic = graph.downstream(squares, lambda s: s.inputs if s.name == "add" else _linear(s))
    # Beside the cusp, a comparison may come out otherwise, and a quotient be finite.
    poles = (v for step in graph.steps for v in _absorbing(step, {"log", "rsqrt"}))
    jumps = (v for step in graph.steps if step.name in _JUMPING for v in step.inputs)
    sensitive = graph.upstream(poles, _vanishing) | graph.upstream(
        jumps, lambda step: step.inputs if step.name in ("add", "sub") else _vanishing(step)
    )

    def choose(value: Value, step: Step) -> Curvature | None:
        if value in flattened and step.name in _ROOTS and step.inputs[0] not in quadratic:
            return None  # As in sqrt(x)², even the first derivative would be missed.
        if value not in sensitive and (
            step.name in ("sqrt", "acos", "acosh") or _power(step) == 0.5
        ):
            return Curvature.BESIDE
        return Curvature.UNKNOWN if value in flattened else Curvature.STEEP

    return {value: choose(value, step) for value, step in cusps.items()}


def _is_zero_at_cusp(step: Step) -> bool:
    return step.name in (*_ROOTS, "acos", "acosh") and (_power(step) or 0) < 1


def _power(step: Step) -> float | None:
    """The exponent of a power, if it is known."""
    if step.name == "pow" and (literal := step.inputs[1].literal) is not None:
        return float(np.real(literal))
    return {"square": 2, "integer_pow": step.equation and step.equation.params.get("y")}.get(
        step.name or ""
    )


def _flattened(step: Step, zeros: dict[Value, frozenset[Any]]) -> frozenset[Any]:
    """The cusps in whose zero this step has no slope."""
    marks = [zeros.get(value, frozenset()) for value in step.inputs]
    if step.name in ("mul", "dot_general"):
        return marks[0] & marks[1]
    even = step.name in ("cos", "cosh") or (step.name in _POWERS and (_power(step) or 2) > 1)
    return marks[0] if even else frozenset()


def _is_quadratic(step: Step, moving: set[Value]) -> bool:
    """Whether a step may touch zero without crossing it."""
    if step.name in ("mul", "dot_general"):
        return step.inputs[0] is step.inputs[1] or moving.issuperset(step.inputs)
    return step.name in _POWERS and (_power(step) or 0) > 1


def _absorbing(step: Step, names: set[str]) -> Sequence[Value]:
    """The inputs of a step that is one of `names` or a negative power, or else its divisor."""
    if step.name in names or (step.name == "integer_pow" and step.equation.params["y"] < 0):
        return step.inputs
    return step.inputs[1:] if step.name == "div" else ()


def _linear(step: Step) -> Sequence[Value]:
    """The first inputs of a step, to which its result is proportional near zero."""
    return step.inputs if step.name in _LINEAR_AT_ZERO else step.inputs[: step.name == "div"]


def _vanishing(step: Step) -> Sequence[Value]:
    return step.inputs[:1] if step.name in _POWERS | _ROOTS else _linear(step)


def _all(step: Step) -> Sequence[Value]:
    return step.inputs


def _union(marks: Sequence[frozenset[Any]]) -> frozenset[Any]:
    return frozenset().union(*marks)
