"""`jaxopt_nl.scipy` beside `scipy.optimize`."""

import inspect
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as theirs
from numpy.testing import assert_allclose

import jaxopt_nl as nl
import jaxopt_nl.scipy as ours
from jaxopt_nl.api import cache
from jaxopt_nl.interop.scipy.constraints import read_constraints
from jaxopt_nl.interop.scipy.functions import Function, Model
from jaxopt_nl.interop.scipy.minimize import METHODS
from jaxopt_nl.interop.scipy.options import read_options
from jaxopt_nl.interop.scipy.roots import ROOT_METHODS

T = np.linspace(0, 3, 12)
Y = 2.5 * np.exp(-1.3 * T) + 0.03 * np.sin(7 * T)


def rosenbrock(x, a=100.0):
    return a * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2


def decay(t, height, rate):
    return height * np.e ** (-rate * t)


def misfit(p, t, y=None):
    return decay(t, *p) - y


def system(x, total):
    return [x[0] + x[1] - total, x[0] ** 2 + x[1] ** 2 - 9]


@pytest.mark.parametrize("name", [name for name in ours.__all__ if name.islower()])
def test_signatures_begin_as_scipys_do(name):
    mine, its = (list(inspect.signature(getattr(m, name)).parameters) for m in (ours, theirs))
    assert mine[: len(its)] == its


def test_every_method_of_scipy_has_a_solver():
    assert set(METHODS) == set(theirs._minimize.MINIMIZE_METHODS)
    assert set(ROOT_METHODS) == set(theirs._root.ROOT_METHODS)


@pytest.mark.thorough
def test_importing_the_package_leaves_scipy_optimize_alone():
    code = "import sys, jaxopt_nl as nl; nl.scipy.root; assert 'scipy.optimize' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.thorough
def test_unconstrained_fields_callback_and_one_compilation(capsys):
    f, seen = rosenbrock, []

    def callback(intermediate_result):
        seen.append(intermediate_result.fun)

    run = lambda a, **options: ours.minimize(f, [-1.2, 1], a, "BFGS", callback=callback, **options)
    result, expected = run(100.0, tol=1e-9), theirs.minimize(rosenbrock, [-1.2, 1])
    assert set(expected) <= set(result)
    assert result.success and result.status == expected.status and "SUCCESS" in result.message
    assert_allclose(result.x, expected.x, atol=1e-4)
    assert_allclose(result.hess_inv, np.linalg.inv(theirs.rosen_hess(np.ones(2))), rtol=1e-5)
    assert len(seen) == result.nit and seen[-1] == result.fun
    assert "message: SUCCESS" in repr(pickle.loads(pickle.dumps(result)))

    def impatient(x):
        if x[0] > 0:
            raise StopIteration

    compiled = set(cache._entries)
    loose = run(50.0, options={"gtol": 1e-2, "disp": True, "return_all": True})
    assert 1e-9 < abs(loose.jac).max() <= 1e-2 and "SUCCESS" in capsys.readouterr().out
    assert_allclose([loose.allvecs[0], loose.allvecs[loose.nit]], [[-1.2, 1], loose.x])
    stopped = ours.minimize(f, [-1.2, 1], 100.0, "BFGS", callback=impatient, tol=1e-9)
    assert stopped.status == 99 and not stopped.success and 0 < stopped.x[0] < 0.9
    assert set(cache._entries) <= compiled


@pytest.mark.thorough
def test_pairs_and_a_given_gradient_under_jit_and_vmap():
    def both(x, a):
        return rosenbrock(x, a), jax.grad(rosenbrock)(x, a)

    def solve(limit, steps):
        bounds, options = [(None, limit), (0, None)], {"maxiter": steps, "maxcor": 5}
        return ours.minimize(both, [0, 1], 100.0, "L-BFGS-B", True, bounds=bounds, options=options)

    result = jax.jit(jax.vmap(solve))(jnp.array([0.5, 2.0, 2.0]), jnp.array([100, 100, 2]))
    for x, limit in zip(result.x, [0.5, 2.0], strict=False):
        expected = theirs.minimize(rosenbrock, [0, 1], bounds=[(None, limit), (0, None)], tol=1e-12)
        assert_allclose(x, expected.x, atol=1e-4)
    assert result.status.tolist() == [0, 0, 1] and result.nit[2] == 2
    assert result.message[2].startswith("MAX_STEPS")
    assert_allclose(
        result.hess_inv.todense()[1] @ theirs.rosen_hess(np.ones(2)), np.eye(2), atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:delta_grad")
def test_all_three_forms_of_constraint_with_their_multipliers():
    constraints = [
        {"type": "ineq", "fun": lambda x, b: x[0] - 2 * x[1] + b, "args": (2,)},
        theirs.LinearConstraint([[1, 0, 1], [0, 1, 0]], [3, -1], [3, 9]),
        theirs.NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 1, 4),
    ]
    problem = dict(fun=lambda x: bowl(x) + 0.1 * x[2], x0=[2, 0, 0], constraints=constraints)
    problem["bounds"] = theirs.Bounds(0, np.inf)
    result = ours.minimize(**problem, method="SLSQP", options={"ftol": 1e-10})
    expected = theirs.minimize(**problem, method="trust-constr", tol=1e-12)
    assert result.success and result.maxcv < 1e-10
    assert_allclose(result.x, expected.x, atol=1e-4)
    for v, its in zip(result.v, expected.v, strict=True):
        assert_allclose(v, its, atol=1e-3)
    assert_allclose(result.multipliers, [0.1, *-result.v[0], 0, 0, 0, *result.v[2]], atol=1e-8)


def test_traced_sides():
    @jax.jit
    def rows(b, x):
        same = ours.NonlinearConstraint(jnp.sum, b[0], b[0])
        total = b[0]
        eq, ineq = read_constraints([ours.LinearConstraint([1, 1], total, total), same])
        return eq(x), ineq(x), read_constraints(ours.LinearConstraint(jnp.eye(2), ub=b))[1](x)

    equal, pair, open_side = rows(jnp.array([1.0, jnp.inf]), jnp.array([2.0, 3.0]))
    assert (equal.tolist(), pair.tolist(), open_side.tolist()) == ([4], [4, -4], [-1, 1])


def test_given_derivatives_replace_autodiff_in_x_only():
    x, f = jnp.array([1.0, 2.0]), lambda x, a: a * jnp.sum(x**3)
    jac, hess = lambda x, a: 7 * a * x, lambda x, a: [[1, 2], [2, 5]]
    scalar = lambda x, a, **given: Function(f, (a,), **given)(x)[0]
    in_x, in_a = jax.grad(scalar, (0, 1))(x, 2.0, jac=jac)
    assert (in_x.tolist(), in_a) == ([14, 28], 9)
    assert_allclose(jax.hessian(scalar)(x, 2.0, jac=jac), 14 * np.eye(2))
    assert_allclose(jax.jacfwd(jax.grad(scalar), 1)(x, 2.0, jac=jac, hess=hess), [7, 14])
    assert_allclose(jax.hessian(scalar)(x, 2.0, hess=hess), hess(x, 0))
    assert_allclose(jax.hessian(scalar)(x, 2.0, hessp=lambda x, p, a: a * p), 2 * np.eye(2))
    rows = Function(jnp.sin, row_hess=lambda x, v: jnp.diag(3 * v))
    assert_allclose(jax.hessian(lambda x: rows(x)[1])(x), np.diag([0, 3]))


def test_a_robust_bounded_fit():
    problem = dict(x0=[1, 1], bounds=([0, 0], [2.4, np.inf]), loss="soft_l1", f_scale=0.02)
    problem.update(args=(T,), kwargs={"y": Y}, ftol=1e-14, xtol=1e-14, gtol=1e-12)
    result, expected = (m.least_squares(misfit, **problem) for m in (ours, theirs))
    assert set(expected) - {"message"} <= set(result) and result.success and result.status > 0
    for name in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        assert_allclose(result[name], expected[name], atol=1e-6)


def test_roots_and_their_derivative():
    jac = lambda x, total: [[1, 1], [2 * x[0], 2 * x[1]]]
    solve = lambda total: ours.root(system, [1, 5], total, jac=jac)
    result, slopes = jax.vmap(lambda t: jax.jvp(solve, (t,), (1.0,)))(jnp.array([3.0, 9.0]))
    expected = theirs.root(system, [1, 5], 3.0, jac=jac)
    assert_allclose(result.x[0], expected.x, atol=1e-8)
    assert result.status[0] == expected.status and result.success.tolist() == [True, False]
    assert result.method == "hybr" and set(expected) - {"message"} <= set(result)
    triangle = np.array([result.r[0, :2], [0, result.r[0, 2]]])
    assert_allclose(result.fjac[0].T @ triangle, jac(expected.x, 3.0), atol=1e-7)
    assert_allclose(slopes.x, [[1, 0], [np.nan, np.nan]], atol=1e-8)


def test_curve_fit_and_its_failures():
    data = dict(xdata=T, sigma=1 + T, bounds=(0, 9))
    popt, pcov, info, _, ier = ours.curve_fit(decay, ydata=Y, **data, full_output=True, maxfev=99)
    expected = theirs.curve_fit(decay, ydata=Y, **data, full_output=True, ftol=1e-14, xtol=1e-14)
    for found, its in zip(
        (popt, pcov, info["fvec"]), (*expected[:2], expected[2]["fvec"]), strict=True
    ):
        assert_allclose(found, its, rtol=1e-4)
    assert ier == 1 and isinstance(pcov, np.ndarray) and pcov.at[0].set(0)[0, 0] == 0
    with pytest.raises(RuntimeError, match="Optimal parameters not found: MAX_STEPS"):
        ours.curve_fit(decay, ydata=Y, **data, maxfev=2)
    with pytest.raises(ValueError, match="NaN"):
        ours.curve_fit(decay, T, Y * np.nan)
    batch, _ = jax.vmap(lambda y: ours.curve_fit(decay, ydata=y, **data))(np.stack([Y, Y * np.nan]))
    assert_allclose(batch, [popt, [np.nan, np.nan]], rtol=1e-6)


def test_curve_fit_uses_a_given_jacobian():
    jac = lambda t, height, rate: jnp.stack([t, height * t], axis=1)
    found = jax.jit(jax.jacfwd(lambda p: Model(decay, jac)(T, p)))(np.array([2.0, 1.0]))
    assert_allclose(found, np.stack([T, 2 * T], axis=1))


def test_options_reach_the_solver():
    options = {"maxcor": 3, "c2": 0.5, "maxfun": 1e3, "maxiter": 5000, "ftol": 1e-9, "gtol": 1e-5}
    solver = nl.LBFGSB(memory=3, line_search=nl.Wolfe(curvature=0.5))
    assert read_options(nl.LBFGSB(), options, 1e-6) == (solver, 1e-9, 999, 0)


@pytest.mark.parametrize(
    ("function", "arguments", "named"),
    [
        (ours.minimize, dict(method="simplex"), "simplex"),
        (ours.minimize, dict(options={"maxitr": 5}), "maxitr"),
        (ours.minimize, dict(method="CG", bounds=[(0, 1)] * 2), "bounds"),
        (
            ours.minimize,
            dict(method="BFGS", constraints={"type": "eq", "fun": bowl}),
            "constraints",
        ),
        (ours.minimize, dict(bounds=[(0, 1)] * 3), "bounds"),
        (ours.minimize, dict(jac=lambda x: jnp.ones(3)), "jac returned shape"),
        (ours.minimize, dict(jac=True), "jac=True"),
        (ours.minimize, dict(constraints={"type": "leq", "fun": bowl}), "leq"),
        (ours.minimize, dict(constraints={"type": "eq", "fun": bowl, "lb": 0}), "lb"),
        (ours.minimize, dict(constraints=theirs.NonlinearConstraint(bowl, 2, 1)), "no room"),
        (
            ours.minimize,
            dict(constraints=ours.LinearConstraint([1, 1], 0, 1, True)),
            "keep_feasible",
        ),
        (ours.least_squares, dict(x_scale=[1, -2]), "x_scale"),
        (ours.least_squares, dict(loss=jnp.sqrt), "loss"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(function, arguments, named):
    with pytest.raises((ValueError, TypeError), match=named):
        function(bowl, [0.0, 0.0], **arguments)


@pytest.mark.parametrize(
    ("function", "arguments", "named"),
    [
        (ours.minimize, dict(options={"eps": 1e-6}), "eps"),
        (ours.minimize, dict(method="CG", options={"maxcor": 5}), "maxcor"),
        (ours.minimize, dict(method="BFGS", hess=jax.hessian(bowl)), "hess"),
        (ours.least_squares, dict(diff_step=1e-3), "diff_step"),
        (ours.least_squares, dict(x_scale=[1, 2]), "x_scale"),
        (ours.least_squares, dict(jac_sparsity=np.eye(2)), "jac_sparsity"),
        (ours.root, dict(options={"band": (1, 1)}), "band"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_cannot_change_the_answer_warns_by_name(function, arguments, named):
    with pytest.raises((theirs.OptimizeWarning, RuntimeWarning), match=named):
        function(bowl, [0.0, 0.0], **arguments)


@pytest.mark.thorough
def test_the_covariance_under_a_robust_loss_and_minpacks_factors():
    line, y = lambda t, a, b: a * t + b, np.where(np.arange(12) == 3, np.nan, Y)
    data = dict(xdata=T, ydata=y, sigma=1 + T, nan_policy="omit", full_output=True)
    data.update(method="trf", loss="huber", f_scale=0.1)
    _, pcov, info, *_ = ours.curve_fit(line, **data)
    assert_allclose(pcov, theirs.curve_fit(line, **data, ftol=1e-14, xtol=1e-14)[1], rtol=1e-5)
    factor = info["fjac"][:, :2]
    assert_allclose(
        pcov @ factor @ factor.T / (pcov @ factor @ factor.T)[0, 0], np.eye(2), atol=1e-9
    )


def test_one_measurement_for_all_and_an_unknown_covariance():
    with pytest.warns(ours.OptimizeWarning, match="Covariance") as caught:
        popt, pcov = ours.curve_fit(lambda t, a, unused: (a - 3) * t + Y - Y, T, 0, maxfev=0)
    assert_allclose(popt[0], 3)
    assert np.isinf(pcov).all() and caught[0].filename == __file__


def test_fsolve():
    columns = lambda x, total: [[1, 2 * x[0]], [1, 2 * x[1]]]
    x, info, ier, _ = ours.fsolve(system, [[1, 5]], 3.0, columns, full_output=True, col_deriv=True)
    assert_allclose(x, [0, 3], atol=1e-9)
    assert ier == 1 and set(info) == {"nfev", "njev", "fjac", "r", "qtf", "fvec"}
    with pytest.warns(RuntimeWarning, match="NO_ROOT"):
        ours.fsolve(system, [1, 5], 9.0, columns, col_deriv=True)


@pytest.mark.thorough
def test_newton_cg_takes_a_secant_update():
    result = ours.minimize(rosenbrock, [-1.2, 1], method="Newton-CG", hess=theirs.BFGS())
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)
