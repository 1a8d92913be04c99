"""A traced program as one graph of values, through its calls, loops and branches."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Literal

from jaxopt_nl.tracing.nesting import Rule, called, loop_parts, unchanged
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import inputs_of
from jaxopt_nl.tracing.rearranging import MOVES

Place = tuple[int, ...]
"""The identities of an equation and of those around it, outermost first."""

Marks = dict["Value", frozenset[Any]]

REARRANGING = frozenset({*MOVES, "dynamic_slice", "dynamic_update_slice", "gather", "select_n"})
"""Primitives each of whose results is an entry of an operand."""


class Value:
    """A variable in one call of its program, or a literal."""

    def __init__(self, variable: Any) -> None:
        self.aval = variable.aval
        self.literal = variable.val if isinstance(variable, Literal) else None


class Step(NamedTuple):
    """An equation, or else a "copy" into a loop's carry or out of a branch."""

    name: str | None  # None if its parameters are not understood.
    equation: Any
    place: Place
    inputs: list[Value]
    outputs: list[Value]


class Graph:
    """The steps of a program, with those inside each equation that `enters` accepts."""

    def __init__(self, program: Any, enters: Callable[[Any], bool]) -> None:
        self.steps: list[Step] = []
        self._enters = enters
        self.inputs = list(map(Value, inputs_of(program)))
        self.outputs = self._add(program, self.inputs, ())

    def forward(self, marks: Marks, passed: Callable[[Step, list[frozenset[Any]]], Any]) -> Marks:
        """The marks of all values, if a step's results get `passed(step, marks of its inputs)`."""
        marks, growing, none = dict(marks), True, frozenset[Any]()
        while growing:
            growing = False
            for step in self.steps:
                new = frozenset(passed(step, [marks.get(value, none) for value in step.inputs]))
                for value in step.outputs:
                    if not new <= marks.get(value, none):
                        marks[value], growing = new | marks.get(value, none), True
        return marks

    def downstream(
        self, starts: Iterable[Value], through: Callable[[Step], Sequence[Value]]
    ) -> set[Value]:
        """The values that `starts` reach, entering a step only by the inputs `through(step)`."""
        return _closure(starts, [(through(step), step.outputs) for step in self.steps])

    def upstream(
        self, ends: Iterable[Value], through: Callable[[Step], Sequence[Value]]
    ) -> set[Value]:
        """The values that reach `ends`, likewise."""
        return _closure(ends, [(step.outputs, through(step)) for step in reversed(self.steps)])

    def _add(self, program: Any, given: list[Value], around: Place) -> list[Value]:
        variables = inputs_of(getattr(program, "jaxpr", program))
        constants = map(Value, variables[: len(variables) - len(given)])
        known = dict(zip(variables, [*constants, *given], strict=True))

        def read(variables: list[Any]) -> list[Value]:
            return [Value(v) if isinstance(v, Literal) else known[v] for v in variables]

        for equation in program.eqns:
            place, inputs = (*around, id(equation)), read(equation.invars)
            if self._enters(equation):
                outputs = self._enter(equation, inputs, place)
            else:
                outputs = list(map(Value, equation.outvars))
                self.steps.append(Step(kind_of(equation), equation, place, inputs, outputs))
            known.update(zip(equation.outvars, outputs, strict=True))
        return read(getattr(program, "jaxpr", program).outvars)

    def _enter(self, equation: Any, inputs: list[Value], place: Place) -> list[Value]:
        params, outputs = equation.params, list(map(Value, equation.outvars))

        def copy(sources: list[Value]) -> None:
            pairs = zip(sources, outputs, strict=False)
            self.steps += [Step("copy", None, place, [a], [b]) for a, b in pairs]

        if (program := called(equation)) is not None:
            return self._add(program, inputs, place)
        if "branches" in params:
            for branch in params["branches"]:
                copy(self._add(branch, inputs[1:], place))
            return outputs
        loop = loop_parts(equation, inputs)
        carry, body = outputs[: len(loop.carry)], params.get("body_jaxpr") or params["jaxpr"]
        copy(loop.carry)
        if "cond_jaxpr" in params:
            self._add(params["cond_jaxpr"], [*loop.tested, *carry], place)
        copy(self._add(body, [*loop.constants, *carry, *loop.rows], place))
        return outputs


def at_places(
    rules: dict[Place, Rule], descend: Callable[..., Any], otherwise: Rule = unchanged
) -> Rule:
    """The rule that applies each of `rules` at its place, and `descend`s to where those are."""
    around = {place[:k] for place in rules for k in range(1, len(place))}

    def rule(outer: Place, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        place = *outer, id(equation)
        if place in around:
            return descend(equation, inputs, functools.partial(rule, place))
        return rules.get(place, otherwise)(equation, inputs)

    return functools.partial(rule, ())


def _closure(
    seeds: Iterable[Value], links: list[tuple[Sequence[Value], Sequence[Value]]]
) -> set[Value]:
    reached, count = set(seeds), -1
    while len(reached) > count:
        count = len(reached)
        for sources, targets in links:
            if not reached.isdisjoint(sources):
                reached.update(targets)
    return reached
