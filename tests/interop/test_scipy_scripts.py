"""The functions that SciPy's scripts import beside `minimize` and `curve_fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxopt_nl import scipy as front

thorough = pytest.mark.thorough


def stairs(x):
    return jnp.sum(jnp.floor(100 * x - 300) ** 2)


def on_host(f):
    return lambda x: jax.pure_callback(f, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize("method", ["Nelder-Mead", "Powell", "COBYLA", "COBYQA"])
def test_the_derivative_free_names_descend_a_staircase(method):
    result = front.minimize(stairs, [1.0, 2.0], method=method)
    assert result.success and result.fun == 0 and "jac" not in result


def test_cobyla_takes_constraints_that_have_no_derivative():
    disc = {"type": "ineq", "fun": on_host(lambda x: 2 - x @ x)}
    result = front.minimize(on_host(np.sum), [0.0, 0.0], method="COBYLA", constraints=disc)
    assert result.success and result.maxcv < 1e-7
    np.testing.assert_allclose([*result.x, *result.multipliers], [-1, -1, 0.5], atol=1e-4)


def test_fmin_counts_evaluations_and_flags_its_limits(capsys):
    bowl, simplex = lambda x: jnp.sum((x - 2) ** 2), [[0, 0], [1, 0], [0, 1]]
    solve = lambda **limits: front.fmin(
        bowl, [9, 9], full_output=True, initial_simplex=simplex, **limits
    )
    x, value, _, _, flag = solve(maxfun=10**4)
    assert flag == 0 and np.allclose(x, 2) and "SUCCESS" in capsys.readouterr().out
    x, value, _, evals, flag = solve(maxfun=3, disp=False)
    assert (value, evals, flag) == (5, 3, 1)


@thorough
def test_fmin_gives_its_iterates_and_a_gradient_is_not_used():
    seen = []
    x, path = front.fmin(stairs, [1, 2], maxiter=5, disp=0, retall=1, callback=seen.append)
    assert len(seen) == 5 and np.array_equal(path[1:], seen) and np.array_equal(x, seen[-1])
    with pytest.warns(RuntimeWarning, match="jac"):
        assert front.minimize(stairs, [1, 2], method="Powell", jac=jnp.zeros_like).fun == 0


@thorough
def test_fminbound_needs_no_derivative():
    x, value, status, _ = front.fminbound(on_host(np.cos), 0, 5, full_output=True)
    assert status == 0 and np.allclose([x, value], [np.pi, -1], atol=1e-7)


@thorough
def test_differential_evolution_is_seeded_batched_and_differentiable():
    def solve(centre, seed):
        f = lambda x: jnp.sum((x - centre) ** 2 - 10 * jnp.cos(6 * (x - centre)))
        result = front.differential_evolution(f, [(-5, 5)] * 2, rng=seed)
        return result.x[0], result

    slopes, result = jax.vmap(jax.grad(solve, has_aux=True))(np.ones(3), np.array([0, 0, 1]))
    assert result.success.all() and np.allclose(result.x, 1) and np.allclose(slopes, 1)
    assert result.nfev[0] == result.nfev[1] != result.nfev[2]


@thorough
def test_differential_evolution_with_integers_constraints_and_a_callback():
    f, box = lambda x: (x[0] - 2.4) ** 2 + (x[1] - 3) ** 2, front.Bounds([0, 0], [9, 9])
    options = dict(integrality=[True, False], polish=False, rng=np.random.default_rng(0))
    total = front.LinearConstraint([[1, 1]], ub=4.5)
    result = front.differential_evolution(f, box, constraints=total, **options)
    assert result.success and result.x[0] == 2 and abs(result.x[1] - 2.5) < 1e-6
    result = front.differential_evolution(f, box, callback=lambda x, convergence: True, **options)
    assert not result.success and result.nit == 1


def test_linprog_has_scipys_signs_and_codes():
    def solve(b, lower):
        bounds = [(lower, None), (None, 5), (0, None)]
        return front.linprog([1, -2, 3], [[-1, 1, 0]], b[:1], [[0, 1, 1]], b[1:], bounds)

    result = solve(np.array([1.0, 7]), 0.0)
    assert result.status == 0 and np.allclose([*result.x, result.fun], [4, 5, 2, 0], atol=1e-7)
    marginals = [result[k].marginals for k in ("ineqlin", "eqlin", "lower", "upper")]
    np.testing.assert_allclose(np.concatenate(marginals), [-1, 3, 0, 0, 0, 0, -4, 0], atol=1e-7)
    np.testing.assert_allclose(
        [*result.slack, *result.lower.residual], [0, 4, np.inf, 2], atol=1e-7
    )

    assert solve(np.array([1.0, 7]), np.inf).status == 2


@thorough
def test_linprog_says_infeasible_and_unbounded():
    rows = np.array([[[1.0, 1]], [[-1, 1]], [[-1, -1]]])
    solve = lambda c, row: front.linprog(c, row, [-1], method="highs-ds")
    result = jax.vmap(solve)(np.array([[1.0, 1], [-1, 0], [1, 2]]), rows)
    assert result.status.tolist() == [2, 3, 0] and np.allclose(result.x[2], [1, 0], atol=1e-7)


@thorough
def test_nnls_finds_a_planted_answer_and_its_derivative():
    dtype, unit, rng = "float32", 1e6, np.random.default_rng(0)
    A, x = rng.normal(size=(12, 4)), np.array([1.0, 0, 2, 0])
    gap = np.linalg.pinv(A.T) @ [0, 1, 0, 2]
    data = [(unit * v).astype(dtype) for v in (A, A @ x - gap)]
    (found, distance), (slope, _) = jax.jvp(lambda b: front.nnls(data[0], b), data[1:], data[1:])
    np.testing.assert_allclose([found, slope], [x, x], np.finfo(dtype).eps ** 0.6)
    np.testing.assert_allclose(distance, unit * np.linalg.norm(gap), 1e-5)


@thorough
def test_nnls_gives_a_sparse_answer_to_a_wide_system():
    A = np.random.default_rng(0).uniform(size=(3, 9))
    x, distance = front.nnls(A, A.sum(1))
    assert distance < 1e-12 and np.count_nonzero(x) <= 3


@thorough
def test_nnls_at_a_degenerate_vertex():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A, x = rng.uniform(-10 * (seed % 3 > 0), 10, (6, 9)), rng.uniform(0, 2, 9)
        assert front.nnls(A, A[:, 1::2] @ x[1::2])[1] < 1e-10
    with pytest.warns(DeprecationWarning, match="atol"):
        front.nnls(A, A[:, 0], atol=1e-8)


@thorough
def test_lsq_linear_takes_a_sparse_matrix():
    result = front.lsq_linear(scipy.sparse.diags([1.0, 2, 4]), [-3, 1, 8], bounds=(0, 1))
    assert result.status == 1 and result.active_mask.tolist() == [-1, 0, 1]
    np.testing.assert_allclose(
        [*result.x, *result.fun, result.cost], [0, 0.5, 1, 3, 0, -4, 12.5], atol=1e-12
    )


def test_leastsq_and_lm_give_the_least_squares_line():
    A, y = np.vander(np.arange(5.0), 2), np.array([1.0, 0, 3, 2, 6])
    misfit, wanted = lambda x: A @ x - y, np.linalg.solve(A.T @ A, A.T @ y)
    x, covariance, info, _, ier = front.leastsq(misfit, [0.0, 0.0], full_output=True)
    assert ier == 1 and np.allclose(x, wanted) and np.allclose(info["fvec"], misfit(wanted))
    np.testing.assert_allclose(covariance, np.linalg.inv(A.T @ A))
    result = front.root(misfit, [0.0, 0.0], method="lm")
    assert result.success and np.allclose(result.x, wanted)


@thorough
def test_lm_does_not_call_the_minimum_of_a_square_system_a_root():
    solve = lambda c: front.root(lambda x: (x - 3) ** 2 + c, [5.0], method="lm")
    result = jax.vmap(solve)(np.array([1.0, -1]))
    assert result.success.tolist() == [False, True] and np.allclose(result.x[:, 0], [3, 4])


@thorough
def test_newton_solves_entries_apart():
    f, slope = lambda x, a: x * x - a, lambda x, a: 2 * x
    with pytest.warns(RuntimeWarning, match="1 entries"):
        found = front.newton(f, [1, 1, 1], slope, (np.array([4.0, -1, 9]),), full_output=True)
    assert found.converged.tolist() == [True, False, True] and np.allclose(found.root[::2], [2, 3])
    total = lambda a: front.newton(f, np.ones(2), args=(a,)).sum()
    np.testing.assert_allclose(jax.grad(total)(np.array([4.0, 9])), [1 / 4, 1 / 6])
    with pytest.raises(RuntimeError, match="Failed to converge"):
        front.newton(f, 1.0, slope, (-1.0,))


@thorough
def test_bisect_and_fixed_point():
    root, result = front.bisect(jnp.cos, 0, 3, full_output=True)
    assert abs(root - np.pi / 2) < 1e-11 and result.method == "bisect"
    repelling = lambda x: 2 * x - 3
    assert abs(front.fixed_point(repelling, 0.0) - 3) < 1e-10
    with pytest.raises(RuntimeError, match="Failed to converge"):
        front.fixed_point(repelling, 0.0, method="iteration", maxiter=9)


@pytest.mark.parametrize(
    "call, text",
    [
        (lambda: front.linprog([1, 1], integrality=[1, 0]), "integrality"),
        (lambda: front.linprog([1, 1], A_ub=[[1, 1]], b_ub=[1, 2]), "A_ub must"),
        (lambda: front.linprog([1, np.nan]), "c must"),
        (lambda: front.nnls([1, 2], [1, 2]), "A must"),
        (lambda: front.differential_evolution(stairs, [(0, None)]), "finite"),
        (lambda: front.fixed_point(jnp.cos, 1.0, method="del3"), "method must"),
    ],
)
def test_bad_input_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()
