"""`vmap` of a traced program, in the form that an accelerator runs in the fewest kernels.

Arrays get their lanes on the last axis (`lanes.py`), and tiny ones are taken apart (`entries.py`).
A loop of unknown length costs a round trip to the host before each pass. So a cheap `rarely` is run
speculatively and its result selected, and a cheap loop is unrolled to several passes a trip.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxopt_nl.runtime import entries, lanes
from jaxopt_nl.tracing.lapack import ROUTINES
from jaxopt_nl.tracing.nesting import called, loop_parts, run
from jaxopt_nl.tracing.parameters import kind_of
from jaxopt_nl.tracing.programs import equations, interpret, nested_programs, scan_counts

_KERNEL = 20  # Operations on entries that count as much as one on a whole array.
_CHEAP = 2500  # The most operations that are speculated, or compiled twice, to save a trip.
_UNROLLED, _PASSES = 800, 4  # The most operations, and passes, between two trips.
_STRAIGHT_SIZE = 2**10  # The most entries in an array of work that is speculated.
_COSTLY = {"cond", "custom_vmap_call", "scan", "sort", "while", *ROUTINES}

Carried = list[Any]
"""Values as a loop carries them: for each, an array with lanes, or a list of such entries."""

Packed = tuple[dict[str, Array], list[Array]]


@dataclasses.dataclass(frozen=True)
class Fuser:
    """Runs programs on `count` lanes, and takes apart the arrays of at most `tiny` entries."""

    count: int
    tiny: int

    def run(self, program: Any, values: Sequence[Any]) -> list[Any]:
        """The results of a program. A value with one axis more than its variable has lanes."""
        return interpret(program, values, self._results)

    def carried(self, values: Sequence[Any], kinds: Sequence[Any]) -> Carried:
        """Values of these types, in the form that a loop carries."""

        def one(value: Any, kind: Any) -> Any:
            if kind.size > self.tiny:
                return self.whole(value, kind)
            return [lanes.spread(e, (), self.count) for e in entries.split(value, kind).flat]

        return list(map(one, values, kinds))

    def values(self, carry: Carried, kinds: Sequence[Any]) -> list[Any]:
        """The inverse of `carried`."""
        pairs = zip(carry, kinds, strict=True)
        return [entries.held(c, kind.shape) if isinstance(c, list) else c for c, kind in pairs]

    def unpack(self, packed: Packed, kinds: Sequence[Any]) -> Carried:
        """The inverse of `pack`."""
        rows, arrays = {key: iter(jnp.unstack(a)) for key, a in packed[0].items()}, iter(packed[1])
        return [
            next(arrays)
            if k.size > self.tiny
            else [next(rows[k.dtype.name]) for _ in range(k.size)]
            for k in kinds
        ]

    def whole(self, value: Any, kind: Any) -> Array:
        """A value as one array with lanes."""
        return lanes.spread(entries.join(value, kind, self.count), kind.shape, self.count)

    def cost(self, program: Any, whole: int = _KERNEL) -> int:
        """The operations on entries outside a program's rare loops. Any other counts `whole`."""

        def of(equation: Any) -> int:
            if _is_rare(equation) and not self._is_straight(equation):
                return 0
            if inner := nested_programs(equation):
                return sum(self.cost(nested, whole) for nested in inner)
            return entries.cost(equation) if self._is_tiny(equation) else whole

        return sum(map(of, program.eqns))

    def _is_tiny(self, equation: Any) -> bool:
        return all(v.aval.size <= self.tiny for v in (*equation.invars, *equation.outvars))

    def _is_straight(self, loop: Any) -> bool:
        """Whether a loop's body is cheap: it is short, and has no loop, library or long array."""
        body = loop.params["body_jaxpr"].jaxpr
        for equation in equations(body):
            if equation.primitive.name in _COSTLY and not _is_rare(equation):
                return False
            if any(variable.aval.size > _STRAIGHT_SIZE for variable in equation.outvars):
                return False
        return self.cost(body) <= _CHEAP

    def _call(self, closed: Any, *first: Any) -> Callable[..., list[Any]]:
        return lambda *rest: run(closed, [*first, *rest], self._results)

    def _results(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = kind_of(equation), equation.params
        if not equation.outvars:
            return []
        if called(equation) is not None and name != "custom_vmap_call":
            return self._call(called(equation))(*inputs)
        if params.get("branches_platforms") == (("cpu",), None):
            return self._call(params["branches"][1])(*inputs[1:])
        if name == "optimization_barrier":
            return inputs
        # A loop under a `vmap` of the user's has many conditions, and is left to JAX.
        looping = name == "scan" or (name == "while" and not params["cond_jaxpr"].out_avals[0].ndim)
        if looping and any(map(_has_lanes, inputs, equation.invars)):
            return (self._while if name == "while" else self._scan)(equation, inputs)
        if self._is_tiny(equation) and (found := entries.results(equation, inputs, self.count)):
            return found
        return lanes.results(equation, self._joined(inputs, equation.invars), self.count)

    def _joined(self, values: Sequence[Any], variables: Sequence[Any]) -> list[Any]:
        pairs = zip(values, variables, strict=True)
        return [entries.join(value, variable.aval, self.count) for value, variable in pairs]

    def _while(self, equation: Any, inputs: list[Any]) -> list[Any]:
        params, kinds = equation.params, [variable.aval for variable in equation.outvars]
        tested, constants, start, _ = loop_parts(equation, inputs)
        condition, flag = self._call(params["cond_jaxpr"], *tested), jax.typeof(True)
        rare, straight = _is_rare(equation), self._is_straight(equation)
        known = [variable.aval for variable in loop_parts(equation, equation.invars).constants]

        def going(carry: Carried) -> Array:
            return self.whole(condition(*self.values(carry, kinds))[0], flag)

        def one_pass(carry: Carried, by: Fuser = self, constants: Any = constants) -> Carried:
            wanted, body = going(carry), by._call(params["body_jaxpr"], *constants)
            following = self.carried(body(*self.values(carry, kinds)), kinds)
            return jax.tree.map(functools.partial(select, wanted), following, carry)

        def cold_pass(carry: Carried) -> Carried:
            # Tied to the carry, the constants keep XLA from hoisting their work out of the loop.
            loose = [list(c.flat) if entries.is_split(c) else c for c in constants]
            tied = self.values(lax.optimization_barrier((carry[0], loose))[1], known)
            return one_pass(carry, Fuser(self.count, 1), tied)

        carry = self.carried(start, kinds)
        if rare and straight:
            return self.values(one_pass(carry), kinds)
        passes, body = 1, params["body_jaxpr"].jaxpr
        if straight and all(map(self._is_tiny, equations(body))):
            passes = max(1, min(_UNROLLED // max(self.cost(body), 1), _PASSES))

        def several(carry: Carried) -> Carried:
            return functools.reduce(lambda carry, _: one_pass(carry), range(passes), carry)

        first = entries.split(condition(*start)[0], flag)[()]
        if straight and (passes > 1 or (entries.is_known(first) and first)):
            carry = lax.while_loop(lambda c: jnp.any(going(c)), several, several(carry))
            return self.values(carry, kinds)
        packed = lax.while_loop(
            lambda packed: jnp.any(going(self.unpack(packed, kinds))),
            lambda packed: pack((cold_pass if rare else one_pass)(self.unpack(packed, kinds))),
            pack(carry),
        )
        return self.values(self.unpack(packed, kinds), kinds)

    def _scan(self, equation: Any, inputs: list[Any]) -> list[Any]:
        params, (start, carried) = equation.params, scan_counts(equation)
        closed, inputs = params["jaxpr"], self._joined(inputs, equation.invars)
        own = list(map(_has_lanes, inputs, equation.invars))
        for _ in range(carried):
            reached = _reached(closed.jaxpr, own)[:carried]
            if all(own[start + k] for k, hit in enumerate(reached) if hit):
                break
            own[start : start + carried] = map(max, own[start:], reached)

        def with_lanes(carry: list[Any]) -> list[Any]:
            return [
                self.whole(value, variable.aval) if mapped else value
                for value, variable, mapped in zip(
                    carry, equation.outvars, own[start:], strict=False
                )
            ]

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            found = self._call(closed)(*inputs[:start], *carry, *row)
            found = self._joined(found, closed.jaxpr.outvars)
            return with_lanes(found[:carried]), found[carried:]

        carry, rows = with_lanes(inputs[start : start + carried]), inputs[start + carried :]
        how = params["length"], params["reverse"], params["unroll"]
        carry, rows = lax.scan(step, carry, rows, *how)
        return carry + rows


def pack(carry: Carried) -> Packed:
    """All entries of one dtype as one array. XLA would copy each on its own into a loop."""
    rows = collections.defaultdict(list)
    for entry in (entry for value in carry if isinstance(value, list) for entry in value):
        rows[entry.dtype.name].append(entry)
    stacked = {key: jnp.stack(group) for key, group in rows.items()}
    return stacked, [value for value in carry if not isinstance(value, list)]


def select(wanted: Array, new: Array, old: Array) -> Array:
    """`new` in the lanes that are wanted, and `old` in the others."""
    if new is old:
        return old
    return lax.select(lanes.spread(wanted, old.shape[:-1], wanted.size, True), new, old)


def _has_lanes(value: Any, variable: Any) -> bool:
    if entries.is_split(value):
        return any(map(jnp.ndim, value.flat))
    return jnp.ndim(value) > variable.aval.ndim


def _is_rare(equation: Any) -> bool:
    """Whether this is a loop of `rarely`, which runs on a flag f and leaves it as f and not f."""
    if equation.primitive.name != "while" or equation.params["cond_nconsts"]:
        return False
    condition, body = (equation.params[key].jaxpr for key in ("cond_jaxpr", "body_jaxpr"))
    if condition.eqns or condition.outvars[0] is not condition.invars[0] or len(body.eqns) < 2:
        return False
    flag, (negation, both) = body.invars[equation.params["body_nconsts"]], body.eqns[-2:]
    return (
        (negation.primitive.name, both.primitive.name) == ("not", "and")
        and [*negation.invars, *both.invars] == [flag, flag, *negation.outvars]
        and body.outvars[0] is both.outvars[0]
    )


def _reached(program: Any, own: Sequence[bool]) -> list[bool]:
    """Which results of a program may have lanes, if the inputs that `own` marks do."""
    hit = {variable for variable, mapped in zip(program.invars, own, strict=True) if mapped}

    def has_lanes(variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in hit

    for equation in program.eqns:
        if any(map(has_lanes, equation.invars)):
            hit.update(equation.outvars)
    return list(map(has_lanes, program.outvars))
