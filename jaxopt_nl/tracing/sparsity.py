"""Which entries of a Jacobian can be other than zero, read off the program of its products.

Each entry of each tangent carries the set of unknowns that it depends on, and NumPy moves those
sets as the program moves the entries. Constants are followed too, as indices, masks and factors
of zero. Whatever is not understood depends on everything that went into it, so the pattern may be
too full but never too empty.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopt_nl.linalg.sparse.pattern import Pattern
from jaxopt_nl.tracing.dependence import INDICES, RULES, Operation, Tangent, is_known
from jaxopt_nl.tracing.nesting import called, loop_parts
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import interpret, source_line
from jaxopt_nl.tracing.rearranging import EXACT, INTEGER, MOVES
from jaxopt_nl.tracing.sets import Sets

_UNROLLED = 16  # A scan up to this long is followed pass by pass.

Step = Callable[[list[Any]], list[Any]]


class Effort(NamedTuple):
    """When to give up: the most entries in one array, operations in all, and places found."""

    entries: int
    operations: int
    places: int = 2**25


class Detection(NamedTuple):
    """A pattern, or None for a full one, and the operation that did most to fill it."""

    pattern: Pattern | None
    cause: str | None


class _GaveUp(Exception):
    """The effort allowed is spent."""


def detect(function: Callable[[Array], Array], x: Array, effort: Effort) -> Detection:
    """Where the Jacobian of a function of vectors may not be zero, at any point like x."""
    closed = jax.make_jaxpr(lambda at, v: jax.jvp(function, (at,), (v,))[1])(x, x)
    follower = _Follower(effort)
    try:
        with np.errstate(all="ignore"):
            (result,) = follower.run(closed, [None, Tangent(follower.sets.fresh(x.shape))])
    except _GaveUp as reason:
        return Detection(None, f"{reason}")
    rows = _numbers(result, closed.out_avals[0])
    counts = follower.sets.sizes(rows)
    if counts.sum() > effort.places:
        return Detection(None, follower.cause())
    members = itertools.chain.from_iterable(map(follower.sets.members.__getitem__, rows.tolist()))
    columns = np.fromiter(members, np.int32, counts.sum())
    pattern = Pattern(np.repeat(np.arange(rows.size), counts), columns, (rows.size, x.size))
    return Detection(pattern, follower.cause())


class _Follower:
    """An interpreter whose values are tangents, known constants, or None."""

    def __init__(self, effort: Effort) -> None:
        self.sets, self.effort, self.operations = Sets(), effort, 0
        self.guesses = 0  # How often an index of a tangent was unknown.
        self.worst: tuple[int, Any, bool] = 0, None, False

    def cause(self) -> str | None:
        _, equation, guessed = self.worst
        note = ", whose indices are not constants" if guessed else ""
        return equation and f"{equation.primitive.name}{source_line(equation)}{note}"

    def run(self, program: Any, values: Sequence[Any]) -> list[Any]:
        constants = map(self._constant, getattr(program, "consts", ()))
        results = interpret(getattr(program, "jaxpr", program), [*constants, *values], self._follow)
        return list(map(self._constant, results))

    def _constant(self, value: Any) -> Any:
        if value is None or isinstance(value, Tangent) or type(value) is np.ndarray:
            return value
        plain = not isinstance(value, jax.core.Tracer)
        plain = plain and getattr(value, "is_fully_addressable", True)
        plain = plain and getattr(jax.typeof(value).dtype, "kind", "") in tuple("biufc")
        return np.asarray(value) if plain and np.size(value) <= self.effort.entries else None

    def _spend(self, equation: Any, operations: int) -> None:
        self.operations += operations
        if self.operations > self.effort.operations:
            raise _GaveUp(f"too many operations to follow{source_line(equation)}")

    def _follow(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name, params = kind_of(equation) or "", equation.params
        self._spend(equation, 1)
        inputs = list(map(self._constant, inputs))
        moving = _any_tangent(inputs)
        if moving and any(isinstance(v.aval, jax.ref.AbstractRef) for v in _variables(equation)):
            raise _GaveUp(f"a reference{source_line(equation)}, which is not followed")
        if called(equation) is not None and (moving or not inputs or any(map(is_known, inputs))):
            return self.run(called(equation), inputs)
        if not moving:
            return self._evaluate(equation, inputs)
        sizes = (getattr(v.aval, "size", 0) for v in _variables(equation))
        if max(sizes) > self.effort.entries:
            where = f"{equation.primitive.name}{source_line(equation)}"
            raise _GaveUp(f"{where}, whose arrays are too large to follow")
        indices = inputs[INDICES[name]] if name in INDICES else []
        guessed = not all(map(is_known, indices))
        self.guesses += guessed
        if name in _CONTROL and not _any_tangent(indices):
            results = _CONTROL[name](self, equation, inputs)
            if results is not None:
                return results
        before = [_numbers(v, w.aval) for v, w in zip(inputs, equation.invars, strict=True)]
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
        if not shapes or not any(map(math.prod, shapes)):
            return [None] * len(shapes)
        if name in MOVES:
            moved = MOVES[name](params, shapes[0], *before)
            return [Tangent(np.asarray(a)) for a in (moved if type(moved) is list else [moved])]
        after = None
        if name in RULES and not _any_tangent(indices):
            after = RULES[name](Operation(self.sets, name, params, shapes[0], inputs, before))
        if after is None:
            every = np.concatenate([numbers.ravel() for numbers in before])
            after = self.sets.reduce(every, [0])[0]
        if after is not before[0] and name not in _NEVER_BLAMED[guessed]:
            growth = self._widest([after]) - self._widest(before)
            if growth * math.prod(shapes[0]) > self.worst[0] and growth**2 > self._widest(before):
                self.worst = growth * math.prod(shapes[0]), equation, guessed
        return [Tangent(np.broadcast_to(after, shape)) for shape in shapes]

    def _widest(self, arrays: Sequence[np.ndarray]) -> int:
        return max(int(self.sets.sizes(numbers).max(initial=0)) for numbers in arrays)

    def _evaluate(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        """The results of an operation on constants, if NumPy is sure to agree with XLA on them."""
        name, unknown = kind_of(equation) or "", [None] * len(equation.outvars)
        if not all(map(is_known, inputs)) or (name not in EXACT and name not in INTEGER):
            return unknown
        results = [variable.aval for variable in equation.outvars]
        kinds = {getattr(v.aval.dtype, "kind", "V") for v in _variables(equation)}
        if not kinds <= set("biufc" if name in EXACT else "biu"):
            return unknown
        if any(result.size > self.effort.entries for result in results) or not results:
            return unknown
        inputs = [np.asarray(a, v.aval.dtype) for a, v in zip(inputs, equation.invars, strict=True)]
        found = (EXACT.get(name) or INTEGER[name])(equation.params, results[0].shape, *inputs)
        if found is None:
            return unknown
        pairs = zip(found if type(found) is list else [found], results, strict=True)
        return [np.asarray(array).astype(result.dtype, copy=False) for array, result in pairs]

    def _join(self, a: Any, b: Any) -> Any:
        """What is known of a value that may be either."""
        if isinstance(a, Tangent) and isinstance(b, Tangent):
            return Tangent(self.sets.union(a.numbers, b.numbers))
        return a if isinstance(a, Tangent) else b if isinstance(b, Tangent) else None

    def _cond(self, equation: Any, inputs: list[Any]) -> list[Any]:
        branches = equation.params["branches"]
        if is_known(inputs[0]):
            return self.run(branches[min(max(int(inputs[0]), 0), len(branches) - 1)], inputs[1:])
        results = zip(*(self.run(branch, inputs[1:]) for branch in branches), strict=True)
        return [functools.reduce(self._join, choices, None) for choices in results]

    def _linear_solve(self, equation: Any, inputs: list[Any]) -> list[Any] | None:
        lengths, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
        first = lengths.matvec + lengths.vecmat
        if _any_tangent(inputs[: sum(lengths)]):
            return None
        return self.run(solve, inputs[first : first + lengths.solve] + inputs[sum(lengths) :])

    def _while(self, equation: Any, inputs: list[Any]) -> list[Any] | None:
        """The union over any number of passes."""
        params, loop = equation.params, loop_parts(equation, inputs)
        carry = [self._join(value, None) for value in loop.carry]
        while True:
            after = self.run(params["body_jaxpr"], loop.constants + carry)
            before, carry = carry, list(map(self._join, carry, after))
            if all(map(_same, before, carry)):
                break
        steered = _any_tangent(self.run(params["cond_jaxpr"], loop.tested + carry))
        return None if steered else carry

    def _scan(self, equation: Any, inputs: list[Any]) -> list[Any]:
        """Follow each iteration: through the body if counters are indices, else by a summary."""
        (_, constants, carry, rows), params = loop_parts(equation, inputs), equation.params
        carried, passes = len(carry), range(params["length"])
        passes = passes[::-1] if params["reverse"] else passes

        def step(values: list[Any]) -> list[Any]:
            return self.run(params["jaxpr"], constants + values)

        advance: Step = step
        if len(passes) > _UNROLLED:
            before, spent = self.guesses, self.operations
            first = carry + [_row(array, passes[0]) for array in rows]
            step(first)
            guesses, spent = self.guesses - before, self.operations - spent
            summary, summary_guesses = self._summary(equation, step, first, carried)
            affordable = self.operations + spent * len(passes) <= self.effort.operations
            if summary_guesses <= guesses or not affordable:
                advance, rows = summary, [self._join(array, None) for array in rows]

        stacked: list[Any] = [None] * (len(equation.outvars) - carried)
        alike = all(array is None for array in rows)
        for count, i in enumerate(passes):
            results = advance(carry + [_row(array, i) for array in rows])
            settled = alike and all(map(_same, carry, results))
            carry = results[:carried]
            for k, result in enumerate(results[carried:]):
                if isinstance(result, Tangent):
                    if stacked[k] is None:
                        stacked[k] = Tangent(
                            np.zeros(equation.outvars[carried + k].aval.shape, "i")
                        )
                    stacked[k].numbers[list(passes[count:]) if settled else i] = result.numbers
            if settled:
                break
        return carry + stacked

    def _summary(
        self, equation: Any, step: Step, first: list[Any], carried: int
    ) -> tuple[Step, int]:
        """A scan's body, followed once on placeholders, and how many indices that left unknown."""
        kinds = equation.params["jaxpr"].in_avals[len(equation.invars) - len(first) :]
        moving, sets = [isinstance(value, Tangent) for value in first], self.sets
        while True:
            base, guesses = sets.elements, self.guesses
            pairs = list(zip(kinds, moving, strict=True))
            results = step([Tangent(sets.fresh(kind.shape)) if on else None for kind, on in pairs])
            reached = [k for k in range(carried) if isinstance(results[k], Tangent)]
            if all(moving[k] for k in reached):
                break
            moving = [on or k in reached for k, on in enumerate(moving)]

        tangents = [result.numbers for result in results if isinstance(result, Tangent)]
        flat = np.concatenate([np.zeros(0, np.int32), *(array.ravel() for array in tangents)])
        distinct, which = np.unique(flat, return_inverse=True)
        members = [sets.members[number] for number in distinct]
        fixed = np.array([sets.number(tuple(e for e in m if e < base)) for m in members], np.int32)
        links = [(k, e - base) for k, m in enumerate(members) for e in m if e >= base]
        groups, sources = np.array(links, np.int64).reshape(-1, 2).T
        groups = np.r_[np.arange(fixed.size), groups]
        ends = np.cumsum([array.size for array in tangents], dtype=int)

        def substitute(values: list[Any]) -> list[Any]:
            self._spend(equation, 2 + groups.size // 32)
            given = (_numbers(v, kind).ravel() for v, (kind, on) in zip(values, pairs) if on)  # noqa: B905
            terms = np.concatenate([fixed, np.concatenate([fixed[:0], *given])[sources]])
            parts = iter(np.split(sets.merge(terms, groups, fixed.size)[which], ends))
            return [
                Tangent(next(parts).reshape(r.numbers.shape)) if isinstance(r, Tangent) else None
                for r in results
            ]

        return substitute, self.guesses - guesses


_CONTROL: dict[str, Callable[..., list[Any] | None]] = {
    "cond": _Follower._cond,
    "custom_linear_solve": _Follower._linear_solve,
    "scan": _Follower._scan,
    "while": _Follower._while,
}
_ENTRYWISE = {"add", "add_any", "sub", "mul", "div", "select_n"}
_NEVER_BLAMED = {True: _ENTRYWISE, False: _ENTRYWISE | {"dynamic_slice", "dynamic_update_slice"}}
"""Primitives that are never blamed for a full pattern, by whether their indices are unknown."""


def _variables(equation: Any) -> list[Any]:
    return [*equation.invars, *equation.outvars]


def _any_tangent(values: Sequence[Any]) -> bool:
    return any(isinstance(value, Tangent) for value in values)


def _numbers(value: Any, kind: Any) -> np.ndarray:
    if isinstance(value, Tangent):
        return value.numbers
    return np.broadcast_to(np.int32(0), getattr(kind, "shape", ()))


def _row(value: Any, i: int) -> Any:
    if isinstance(value, Tangent):
        return Tangent(value.numbers[i, ...])
    return None if value is None else value[i, ...]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tangent) and isinstance(b, Tangent):
        return np.array_equal(a.numbers, b.numbers)
    return a is b
