"""A traced program as a graph. `support.obstacle` says which programs can be translated."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxopt_nl.kernels import expansions, moves, pairs
from jaxopt_nl.kernels.graph import BOOL, INDEX, Graph, Node
from jaxopt_nl.kernels.pairs import Pair
from jaxopt_nl.tracing.nesting import loop_parts
from jaxopt_nl.tracing.programs import CALLS, inputs_of

Value = Node | Pair

UNCHANGED = frozenset({"copy", "name", "optimization_barrier", "pvary", "reshard", "stop_gradient"})
PART_BY_PART = frozenset({"add", "add_any", "neg", "select_n", "sub", *moves.LINEAR})


def called_on(platform: str, equation: Any) -> tuple[Any, Callable[[list[Any]], list[Any]]] | None:
    """The one program that gives an equation's value, if any, and what picks that one's inputs."""
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return params[CALLS[name]], list
    if name == "call_hi_primitive":  # It says what it is in terms of plain ones.
        kinds = tuple(variable.aval for variable in equation.invars)
        return _expansion(equation.primitive, kinds, tuple(params.items())), list
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        first = counts.matvec + counts.vecmat
        return params["jaxprs"].solve, lambda all: all[first:][: counts.solve] + all[sum(counts) :]
    if name == "cond" and params.get("branches_platforms"):
        choices = zip(params["branches"], params["branches_platforms"], strict=True)
        branch = next(b for b, names in choices if not names or platform in names)
        return branch, lambda all: all[1:]
    return None


@functools.lru_cache(256)
def _expansion(primitive: Any, kinds: Any, params: Any) -> Any:
    return jax.make_jaxpr(functools.partial(primitive.to_lojax, **dict(params)))(*kinds)


def real_dtype(dtype: Any) -> np.dtype:
    """The dtype of the nodes that stand for an array of this dtype: two real ones if complex."""
    if dtype == jax.dtypes.float0:
        return BOOL
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


class Translator:
    """Adds the nodes of programs to one graph, for a platform."""

    def __init__(self, platform: str) -> None:
        self.graph, self.platform = Graph(), platform

    def constant(self, value: Any, dtype: Any) -> Value:
        """A known array."""
        array, real = np.asarray(value), real_dtype(dtype)
        if dtype.kind == "c":
            return Pair(*(self.graph.constant(part, real) for part in (array.real, array.imag)))
        return self.graph.constant(np.zeros(array.shape) if dtype != real else array, real)

    def run(self, program: Any, values: Sequence[Value]) -> list[Any]:
        """The results of a program, given those of its inputs for which it has no constants."""
        inner = getattr(program, "jaxpr", program)
        variables: list[Any] = inputs_of(inner)
        known: dict[Any, Any] = dict(zip(reversed(variables), reversed(values), strict=False))
        for k, value in enumerate(getattr(program, "consts", ())):
            known.setdefault(variables[k], self.constant(value, variables[k].aval.dtype))

        def read(atom: Any) -> Any:
            kind = atom.aval
            return self.constant(atom.val, kind.dtype) if type(atom) is Literal else known[atom]

        for equation in inner.eqns:
            results = self._results(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, inner.outvars))

    def loop(self, firsts: Sequence[Any], body: Callable[..., Any]) -> list[Any]:
        """`Graph.loop` for any trees of nodes."""
        tree: Any
        leaves, tree = jax.tree.flatten(list(firsts))
        found = self.graph.loop(leaves, lambda *at: jax.tree.leaves(body(*tree.unflatten(at))))
        return tree.unflatten(found)

    def _results(self, equation: Any, args: list[Any]) -> Sequence[Value]:
        name, params, outs = equation.primitive.name, equation.params, equation.outvars
        if call := called_on(self.platform, equation):
            return self.run(call[0], call[1](args))
        if name in UNCHANGED:
            return args
        if not any(out.aval.size for out in outs):
            return [self._unset(out.aval) for out in outs]
        if name in ("while", "scan", "cond"):
            return getattr(self, f"_{name}")(equation, args)
        if name == "lu" and type(args[0]) is Node:
            return self._lu(args[0])
        if name in expansions.EXPANSIONS:
            return self._expanded(expansions.EXPANSIONS[name], args, params)
        shape, dtype = outs[0].aval.shape, outs[0].aval.dtype
        if dtype.kind == "c" or Pair in map(type, args):
            return self._complex(name, shape, dtype, params, args)
        return self._real(name, shape, real_dtype(dtype), params, args)

    def _real(self, name: str, shape: Any, dtype: Any, p: Any, args: list[Any]) -> list[Any]:
        graph = self.graph
        if name in moves.BILINEAR or name in ("convert_element_type", "pow"):
            args = [graph.convert(arg, dtype) for arg in args]
        if name in moves.RULES:
            found = moves.RULES[name](graph, shape, p, *args)
            return found if isinstance(found, list) else [found]
        match name:
            case "convert_element_type":
                return args
            case "iota":
                return [graph.iota(shape, p["dimension"], dtype)]
            case "platform_index" | "empty" | "empty2":
                return [graph.constant(0, dtype, shape)]
            case "select_n":
                found = args[1]
                for k, case in enumerate(args[2:], 1):
                    here = args[0] if args[0].dtype == BOOL else graph.map("ge", args[0], k)
                    found = graph.where(here, case, found)
                return [found]
            case "cholesky":
                return [self._cholesky(args[0])]
            case "triangular_solve":
                return [self._triangular_solve(p, *args)]
            case "round" if p["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
                name = "roundeven"
        return [graph.map("add" if name == "add_any" else name, *args, dtype=dtype)]

    def _complex(self, name: str, shape: Any, dtype: Any, p: Any, args: list[Any]) -> list[Any]:
        graph, real = self.graph, real_dtype(dtype)

        def paired(value: Value) -> Pair:
            if isinstance(value, Pair):
                return Pair(*(graph.convert(part, real) for part in value))
            return Pair(graph.convert(value, real), graph.constant(0, real, value.shape))

        def part(k: int) -> list[Any]:
            own = p | {"fill_value": (np.real, np.imag)[k](p.get("fill_value") or 0)}
            return self._real(
                name, shape, real, own, [a[k] if type(a) is Pair else a for a in args]
            )

        if name == "convert_element_type":
            found = paired(args[0])
            return [found if dtype.kind == "c" else found.real]
        if name in PART_BY_PART or name in ("empty", "empty2"):
            return list(map(Pair, part(0), part(1)))
        if name in moves.BILINEAR:
            (a, b), (c, d) = map(paired, args)
            times = functools.partial(moves.BILINEAR[name], graph, shape, p)
            terms = ("sub", times(a, c), times(b, d)), ("add", times(a, d), times(b, c))
            return [Pair(*(graph.map(*term) for term in terms))]
        if name == "triangular_solve":
            return self._expanded(expansions.complex_triangular_solve, args, p)
        args = [paired(args[0])] if name == "conj" else args
        program = _traced(pairs.ARITHMETIC[name], _kinds(args, True), ())
        parts = self.run(program, jax.tree.leaves(args))
        return [Pair(*parts)] if dtype.kind == "c" else parts

    def _expanded(self, function: Callable[..., Any], args: list[Any], params: Any) -> list[Any]:
        return self.run(_traced(function, _kinds(args, False), tuple(params.items())), args)

    def _unset(self, kind: Any) -> Value:
        parts = [self.graph.unset(kind.shape, real_dtype(kind.dtype)) for _ in range(2)]
        return Pair(*parts) if kind.dtype.kind == "c" else parts[0]

    def _while(self, equation: Any, args: list[Any]) -> list[Any]:
        """Under `vmap` the condition is an array, and a member stays as it is once it fails."""
        graph, params, loop = self.graph, equation.params, loop_parts(equation, args)

        def tested(carry: list[Any]) -> list[Any]:
            (going,) = self.run(params["cond_jaxpr"], [*loop.tested, *carry])
            return [graph.fold("or", going, range(len(going.shape))), going, carry]

        def body(_: Node, going: Node, carry: list[Any]) -> list[Any]:
            def masked(new: Node, old: Node) -> Node:
                return graph.where(
                    graph.broadcast(going, old.shape, range(len(going.shape))), new, old
                )

            following = self.run(params["body_jaxpr"], [*loop.constants, *carry])
            return tested(jax.tree.map(masked, following, carry) if going.shape else following)

        return self.loop(tested(loop.carry), body)[2]

    def _scan(self, equation: Any, args: list[Any]) -> list[Any]:
        graph, params, loop = self.graph, equation.params, loop_parts(equation, args)
        length, count = params["length"], len(loop.carry)

        def body(_: Node, k: Node, carry: list[Any], stacked: list[Any]) -> list[Any]:
            place = graph.map("sub", length - 1, k) if params["reverse"] else k

            def row(rows: Node) -> Node:
                starts = [place, *[None] * len(rows.shape[1:])]
                found = moves.sliced(graph, rows, starts, (1, *rows.shape[1:]))
                return graph.reshape(found, rows.shape[1:])

            def written(rows: Node, new: Node) -> Node:
                starts = [place, *[None] * len(new.shape)]
                return moves.updated(graph, rows, graph.reshape(new, (1, *new.shape)), starts)

            found = self.run(
                params["jaxpr"], [*loop.constants, *carry, *jax.tree.map(row, loop.rows)]
            )
            k, stacked = graph.map("add", k, 1), jax.tree.map(written, stacked, found[count:])
            return [graph.map("lt", k, length), k, found[:count], stacked]

        stacked = [self._unset(out.aval) for out in equation.outvars[count:]]
        if not length:
            return [*loop.carry, *stacked]
        first = graph.constant(True, BOOL), graph.constant(0, INDEX), loop.carry, stacked
        *_, carry, stacked = self.loop(first, body)
        return [*carry, *stacked]

    def _cond(self, equation: Any, args: list[Any]) -> list[Any]:
        """Each branch is a loop of at most one pass. An index out of range takes the last."""
        graph, branches = self.graph, equation.params["branches"]
        chosen = graph.map("min", graph.convert(args[0], np.uint32), len(branches) - 1)
        found = [self._unset(out.aval) for out in equation.outvars]

        def once(branch: Any, *_: Any) -> list[Any]:
            return [graph.constant(False, BOOL), self.run(branch, args[1:])]

        for k, branch in enumerate(branches):
            taken = graph.map("eq", chosen, k)
            _, found = self.loop([taken, found], functools.partial(once, branch))
        return found

    def _cholesky(self, matrix: Node) -> Node:
        """A pivot that is not positive spreads NaN to the last one, and from there to all."""
        graph, (*batch, n, _) = self.graph, matrix.shape
        factor = graph.node("cholesky", matrix.shape, matrix.dtype, (matrix,))
        last = graph.cut(graph.cut(factor, len(batch), n - 1, 1), len(batch) + 1, n - 1, 1)
        return graph.where(graph.map("gt", last, 0), factor, np.nan)

    def _lu(self, matrix: Node) -> list[Node]:
        graph, (*batch, m, n) = self.graph, matrix.shape
        found = graph.node("eliminate", (*batch, m, n + 2), matrix.dtype, (matrix,))

        def column(k: int, length: int) -> Node:
            numbers = graph.reshape(graph.cut(found, len(batch) + 1, k, 1), (*batch, m))
            return graph.convert(graph.cut(numbers, len(batch), 0, length), np.int32)

        return [graph.cut(found, len(batch) + 1, 0, n), column(n + 1, min(m, n)), column(n, m)]

    def _triangular_solve(self, p: Any, matrix: Node, side: Node) -> Node:
        graph, rank = self.graph, len(matrix.shape)

        def flipped(node: Node, wanted: bool) -> Node:
            return graph.transpose(node, [*range(rank - 2), rank - 1, rank - 2]) if wanted else node

        transposed = p["transpose_a"] == p["left_side"]
        args = flipped(matrix, transposed), flipped(side, not p["left_side"])
        how = p["lower"] != transposed, p["unit_diagonal"]
        found = graph.node("substitute", args[1].shape, side.dtype, args, how)
        return flipped(found, not p["left_side"])


def _kinds(args: Sequence[Any], as_pairs: bool) -> tuple[Any, ...]:
    def kind(value: Any) -> Any:
        if not isinstance(value, Pair):
            return jax.ShapeDtypeStruct(value.shape, value.dtype)
        whole = jax.ShapeDtypeStruct(
            value.real.shape, np.result_type(value.real.dtype, np.complex64)
        )
        return Pair(*map(kind, value)) if as_pairs else whole

    return tuple(map(kind, args))


@functools.lru_cache(1024)
def _traced(function: Callable[..., Any], kinds: Any, params: Any) -> Any:
    """The program of a function, whatever the settings are under which a kernel is lowered."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
    ):
        return jax.make_jaxpr(functools.partial(function, **dict(params)))(*kinds)
