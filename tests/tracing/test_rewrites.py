"""Each pass over a traced program keeps the values and the derivatives that plain JAX gives."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_nl as nl
from jaxopt_nl.api import replay
from jaxopt_nl.runtime import tuning
from jaxopt_nl.runtime.fusing import Fuser
from jaxopt_nl.tracing import dependence, lapack, nesting, rearranging, retyping, widening
from jaxopt_nl.tracing.modes import in_both_modes
from jaxopt_nl.tracing.parameters import is_understood, kind_of
from jaxopt_nl.tracing.programs import CALLS, equations, trace
from jaxopt_nl.tracing.references import without_references
from jaxopt_nl.tracing.singular import with_finite_slopes
from jaxopt_nl.tracing.sparsity import Effort, detect

N = 4


def looped(f):
    """A loop that runs f once, but has no reverse mode."""
    return lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, f(c[1])), (0, x))[1]


def with_jvp(f):
    """f, with a rule that is not its derivative: one that is lost shows."""
    ruled = jax.custom_jvp(f)
    ruled.defjvp(lambda at, changes: (ruled(*at), changes[0] * jnp.cos(at[0])))
    return ruled


def with_vjp(f):
    """The same rule in reverse mode alone."""
    ruled = jax.custom_vjp(f)
    ruled.defvjp(lambda x: (ruled(x), x), lambda x, seed: (seed * jnp.cos(x),))
    return ruled


TWO_SIDED = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda x: lax.scan(lambda c, k: (f(k * c), None), x, jnp.ones(1, x.dtype))[0],
    "map": lambda f: lambda x: lax.map(f, x[None])[0],
    "cond": lambda f: lambda x: lax.cond(x[0] < 1e3, f, jnp.negative, x),
}
STAND_INS = {looped: jax.jit, with_vjp: with_jvp}


def scratch(x):
    cell = jax.new_ref(x)
    cell[1:] = jnp.sin(cell[:-1])
    lax.fori_loop(0, 2, lambda i, _: jax.ref.addupdate(cell, i, cell[i + 1] ** 2), None)
    lax.cond(x[0] > 0, lambda: jax.ref.set(cell, 3, x[2]), lambda: None)
    return cell[...] * cell[np.array([3, 0, 0, 1])]


def scratch_by_values(x):
    y = x.at[1:].set(jnp.sin(x[:-1]))
    y = y.at[:2].add(y[1:3] ** 2).at[3].set(jnp.where(x[0] > 0, x[2], y[3]))
    return y * y[np.array([3, 0, 0, 1])]


def solves(solve):
    matrices = lambda x: (
        jnp.sin(x).reshape(2, 1, 2) * np.array([[[1.0], [0.3]]]) + 3 * np.eye(2)[None]
    )
    return lambda x: jax.vmap(solve)(matrices(x), x.reshape(2, 2)).ravel()


def spiral(x):
    z = lax.complex(x[:2], x[2:])
    return jnp.concatenate([jnp.abs(z * z.conj() + z), jnp.exp(0.1 * z).imag])


SINGULAR = [
    lambda x: x / jnp.linalg.norm(x),
    lambda x: 1 / (1 + jnp.exp(3 * x[::-1]) * np.arange(1.0, 5)),
    lambda x: jnp.where(x > 0, jnp.log1p(jnp.exp(x)), (1 + x**2) ** x[0]),
    lambda x: jnp.cbrt(2 + jnp.sin(x)) ** 3 * jnp.arccos(0.5 * jnp.tanh(x)),
]
FACTORING = [
    solves(jnp.linalg.solve),
    solves(functools.partial(jsl.solve, assume_a="pos")),
    solves(lambda a, b: jsl.lu_solve(jsl.lu_factor(a), b, trans=1)),
    solves(functools.partial(jsl.solve_triangular, lower=True, trans=1)),
]
MOVING = [
    lambda x: jnp.ones(N).at[::2].apply(jnp.negative) * x,
    lambda x: jnp.zeros(N).at[1:].apply(jnp.cos) * x[::-1],
    lambda x: x.at[np.array([2, 0])].set(x[:2] ** 2),
    lambda x: jnp.sin(x) * jnp.roll(x, 1),
]


def generated(seed, pieces, wrappers=(), plain=None):
    """A function of N numbers with nested programs, and the same for plain JAX to differentiate."""
    rng, choices = np.random.default_rng(seed), [*TWO_SIDED.values(), *wrappers]
    # Every piece and every wrapper has its turn, and chance picks what they meet.
    inner, outer = pieces[seed % len(pieces)], MOVING[rng.integers(len(MOVING))]
    first, second = choices[-1 - seed % len(choices)], choices[rng.integers(len(choices))]

    def build(inner, first, second):
        return second(lambda x: outer(first(lambda x: inner(x))(x)) + x)

    reference = build(plain or inner, *(STAND_INS.get(w, w) for w in (first, second)))
    return build(inner, first, second), reference, jnp.asarray(rng.uniform(0.2, 1.2, N))


def replayed(function, x):
    record = replay.record("fun", function, x)
    return lambda x: record(x)


def on_trace(*passes):
    def rewrite(function, x):
        traced = functools.reduce(lambda traced, f: f(traced, x), passes, trace(function, x))
        return lambda x: traced(x)

    return rewrite


def rebuilding(traced, x):
    def rule(equation, inputs):
        descend = nesting.can_rebuild(equation)
        return (
            nesting.rebuilt(equation, inputs, rule)
            if descend
            else nesting.unchanged(equation, inputs)
        )

    return nesting.rewritten(traced, rule, x)


PASSES = {
    "slopes": (on_trace(with_finite_slopes), SINGULAR, [with_jvp], None),
    "lapack": (on_trace(lapack.guarded), FACTORING, [with_jvp], None),
    "modes": (on_trace(in_both_modes), [spiral, *SINGULAR], [looped, with_vjp], None),
    "references": (on_trace(without_references), [scratch], [], scratch_by_values),
    "rebuilding": (on_trace(rebuilding), MOVING, [with_jvp], None),
    "record": (replayed, SINGULAR, [with_jvp], None),
}


def seeds(quick, total):
    return [
        *range(quick),
        *(pytest.param(k, marks=pytest.mark.thorough) for k in range(quick, total)),
    ]


def two_orders(function, x):
    """The value, a product with the Jacobian, and one with the Hessian of a sum."""
    gradient = jax.grad(lambda x: jnp.sum(jnp.sin(function(x))))
    return jax.jit(lambda x: (jax.jvp(function, (x,), (x,)), jax.jvp(gradient, (x,), (1 - x,))))(x)


@pytest.mark.parametrize("seed", seeds(2, 8))
@pytest.mark.parametrize("name", PASSES)
def test_a_pass_keeps_values_and_derivatives(name, seed):
    rewrite, *ingredients = PASSES[name]
    function, reference, x = generated(seed, *ingredients)
    assert_allclose(
        two_orders(rewrite(function, x), x), two_orders(reference, x), rtol=1e-9, atol=1e-12
    )


@pytest.mark.parametrize("seed", seeds(4, 12))
def test_a_retyped_program_keeps_its_values_and_a_pattern_its_entries(seed):
    function, reference, x = generated(seed, MOVING, [looped, with_jvp])
    value, jacobian = jax.jit(lambda x: (reference(x), jax.jacfwd(reference)(x)))(x)
    traced = trace(function, x)
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()), ("d",))):
        moved = retyping.retraced(traced.program, frozenset())
        found = jax.jit(lambda *at: jax.core.eval_jaxpr(moved.program, *at))
        assert_allclose(found([*moved.captured, *traced.captured], np.asarray(x))[0], value)
    pattern = detect(function, x, Effort(2**20, 10**6)).pattern.mask().toarray()
    assert pattern[np.asarray(jacobian) != 0].all()


@pytest.mark.parametrize("seed", seeds(2, 8))
def test_the_ways_of_running_a_program_keep_its_values(seed):
    function, reference, x = generated(
        seed, [*MOVING, lambda x: jnp.sin(jnp.outer(x, x) @ jnp.diag(x))[0]], [looped, with_jvp]
    )
    traced, members = trace(jax.jit(function), x), jnp.stack([x, 2 * x], axis=1)
    program, fuser = traced.program, Fuser(2, N)

    @jax.jit
    def every_way(x, members):
        (fused,) = fuser.run(program, [*traced.captured, members])
        tuned = jax.core.eval_jaxpr(tuning.tuned(program), traced.captured, x)
        found = (
            *tuned,
            fuser.whole(fused, jax.typeof(x))[:, 0],
        )
        return found, reference(x)

    found, expected = every_way(x, members)
    assert_allclose(found, [expected] * 2, rtol=1e-12)


def test_rules_know_the_parameters_of_this_version_of_jax_and_no_others():
    def everything(x):
        wrapped = (wrap(jnp.sin) for wrap in (*TWO_SIDED.values(), looped, with_jvp, with_vjp))
        counts = jnp.cumsum(jnp.sort(jnp.arange(N))) * 2
        pieces = *wrapped, *SINGULAR, *FACTORING, *MOVING[2:], spiral, scratch
        return (
            [piece(x) for piece in pieces],
            counts.max(),
            counts.argmax(),
            jnp.fft.fft(x),
            jax.device_put(x),
        )

    ruled = {*dependence.RULES, *rearranging.EXACT, *rearranging.INTEGER, *widening.FOLLOWED}
    ruled |= {*CALLS, "cond", "scan", "while", "custom_linear_solve", "lu", "exp", "sqrt"}
    ruled |= {"get", "swap", "addupdate", "new_ref", "log1p", "pow", "cbrt", "acos", "tanh"}
    ruled |= {"argmax", "reduce_max"}
    lines = [
        e for e in equations(trace(everything, np.ones(N)).program) if e.primitive.name in ruled
    ]
    assert {e.primitive.name: set(e.params) for e in lines if not is_understood(e)} == {}
    assert not any(kind_of(e.replace(params=e.params | {"novel": None})) for e in lines)


def hessian(function, x):
    guarded = on_trace(with_finite_slopes)(function, x)
    return np.asarray(jax.jit(jax.hessian(guarded))(x))


norm = jnp.linalg.norm


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("function", "curvature"),
    [
        (lambda x: norm(x) ** 2, 2),
        (lambda x: jnp.cos(3 * norm(x)), -9),
        (lambda x: (jnp.sum(x * x) ** 0.5 - jnp.zeros((), x.dtype)) ** 2, 2),
        (lambda x: jnp.arccos(1 - x @ x / 2) ** 2, 2),
        (lambda x: jax.checkpoint(norm)(x) ** 2, 2),
    ],
)
def test_a_smooth_function_of_a_norm_has_its_hessian_at_the_origin(function, curvature, dtype):
    assert_allclose(hessian(function, np.zeros(2, dtype)), curvature * np.eye(2), rtol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.where((n := norm(x)) < 1, n**2, 2 * n - 1),
        lambda x: jnp.cbrt(x @ x) ** 3,
        lambda x: jnp.sum(jnp.sqrt(x) ** 2),
    ],
)
def test_a_curvature_that_cannot_be_found_is_nan(function):
    assert np.isnan(hessian(function, np.zeros(2))).any()


@pytest.mark.parametrize("wrap", [*TWO_SIDED.values(), looped], ids=[*TWO_SIDED, "while"])
def test_a_zero_dose_has_no_slope_wherever_it_stands(wrap):
    hill = lambda p: 1 / (1 + (np.array([0.0, 2.0]) / p[0]) ** p[1])
    p = np.array([2.0, 0.5])
    found = jax.jit(jax.jacfwd(on_trace(with_finite_slopes)(wrap(hill), p)))(p)
    assert_allclose(found, [[0, 0], [1 / 16, 0]], atol=1e-15)


@pytest.mark.parametrize(
    ("function", "x"),
    [
        (lambda x: jnp.tanh(3 * jnp.exp(x.astype(jnp.float16))), -1.0),
        (lambda x: jnp.maximum(jnp.log(1 + 2 * jnp.exp(x)), 0), 80.0),
        (lambda x: (-2.0) ** x, 2.0),
    ],
    ids=["half precision", "near overflow", "undefined"],
)
def test_a_slope_is_left_alone_where_it_matters(function, x):
    x = np.float32(x)
    found = jax.jit(jax.grad(on_trace(with_finite_slopes)(function, x)))(x)
    assert_allclose(found, jax.jit(jax.grad(function))(x), rtol=1e-3)


def test_one_sided_functions_of_complex_numbers_need_not_be_holomorphic():
    plain = lambda z: z * z.conj() + 2j * z
    ruled = jax.custom_vjp(plain)
    ruled.defvjp(lambda z: (plain(z), z), lambda z, seed: jax.vjp(plain, z)[1](seed))
    z, change = jnp.array([1 + 2j, 0.5j]), jnp.array([3 - 1j, 1 + 1j])
    for function in (ruled, looped(plain)):
        both = on_trace(in_both_modes)(function, z)
        push = lambda f: jax.jit(
            lambda z: (jax.jvp(f, (z,), (change,)), jax.vjp(f, z)[1](change) * 2)
        )(z)
        assert_allclose(push(both), push(plain))


@pytest.mark.thorough
def test_a_fit_under_checkpoint_finds_what_the_plain_one_does():
    hill = lambda p: p[0] / (1 + (np.array([0.0, 0.1, 0.3, 1, 3, 10]) / p[1]) ** p[2])
    truth, start = np.array([2.0, 1.5, 0.8]), np.array([1.0, 1.0, 0.5])
    fit = lambda a: nl.least_squares(jax.checkpoint(lambda p: hill(p) - a * hill(truth)), start).x
    assert_allclose(jax.jvp(fit, (1.0,), (1.0,)), [truth, [2, 0, 0]], atol=1e-6)


def test_a_function_may_use_references_and_read_those_outside():
    goal = jax.new_ref(jnp.ones(N))
    function = lambda x: scratch(x) - scratch_by_values(x) + x - goal[...]
    for _ in range(2):
        goal[...] += 1
        assert_allclose(nl.root(function, jnp.zeros(N)).x, goal[...])
    with pytest.raises(TypeError, match="writes to a reference"):
        nl.root(lambda x: jax.ref.swap(goal, ..., x), jnp.zeros(N))
