"""draft"""

import dataclasses
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_nl.engine.problem import Duals, Kind, Problem
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.status import Status, stop_if
from jaxopt_nl.linalg.control import select
from jaxopt_nl.linalg.dense import max_abs
from jaxopt_nl.parts import kkt, scaling
from jaxopt_nl.parts.filter import Filter
from jaxopt_nl.solvers.constrained.interior_point.iterate import Iterate, Sides, to_boundary

T = dict(
    mu0=0.1,
    kappa=0.03,
    sup=1.0,
    hs=0.01,
    push=0.01,
    spush=0.01,
    soc=2,
    full=0,
    reset=1,
    jam=8,
    z0=1.0,
    amin=1e-5,
    pc=0,
    tau=0.99,
    first=0.0,
    ydual=0,
    tmax=1e4,
    lm=0,
    comp=1.0,
    mehr=0,
    pw=1.0,
    dw=1.0,
    damp=0.0,
)


def hessian_of(problem, x, weight, duals):
    return jax.hessian(
        lambda at: (
            weight * problem.objective(at)
            - duals.eq @ problem.eq(at)
            - duals.ineq @ problem.ineq(at)
        )
    )(x)


class State(NamedTuple):
    trial: Iterate
    base: Iterate
    step: Iterate
    length: Array
    theta: Array
    phi: Array
    slope: Array
    error: Array
    barrier: Array
    unit: Array
    sizes: Array
    filter: Filter
    shift: Array
    fresh: Array
    restoring: Array
    target: Array
    entry: Array
    trials: Array
    short: Array
    tiny: Array
    least: Array


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Solver):
    """draft"""

    supports: ClassVar[frozenset[str]] = frozenset({"bounds", "eq", "ineq"})

    def init(self, problem, start):
        sides = Sides(problem)
        margin = T["push"] * scaling.lengths(problem, start.x)
        x = sides.push(start.x, margin, margin)
        gap = sides.gaps(x, jnp.ones(problem.m_ineq, x.dtype))
        at = Iterate(x, gap, start.duals.eq, jnp.zeros_like(gap))
        zero, one = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
        count = jnp.int32(0)
        return State(
            at,
            at,
            at,
            one,
            zero,
            zero,
            zero,
            zero,
            one,
            one,
            jnp.ones(problem.m_eq + problem.m_ineq, x.dtype),
            Filter.empty(8, one),
            zero,
            jnp.asarray(True),
            jnp.asarray(False),
            one * jnp.inf,
            one,
            count,
            count,
            count,
            zero,
        )

    def tick(self, problem, s):
        sides = Sides(problem)
        eps = problem.eps
        me = problem.m_eq
        at, fresh, restoring = s.trial, s.fresh, s.restoring
        point = problem.linearize(at.x)
        weight = jnp.where(restoring, 0.0, jnp.ones_like(s.unit))
        free = sides.free
        H = hessian_of(problem, at.x, weight, sides.duals(at))
        H = jnp.where(jnp.isfinite(H) & free[:, None] & free[None, :], H, 0.0)
        g = jnp.where(free & ~restoring, point.gradient, 0.0)
        c = jnp.concatenate([point.eq, point.ineq])
        J = jnp.where(free[None, :], jnp.concatenate([point.eq_jacobian, point.ineq_jacobian]), 0.0)
        ell = scaling.lengths(problem, at.x)
        sizes_now = scaling.row_sizes(c, J, ell, s.sizes)
        unit_now = scaling.size_or(
            jnp.max(jnp.maximum(abs(g), T["hs"] * abs(jnp.diagonal(H)) * ell) * ell), s.unit
        )
        unit_now = jnp.where(
            restoring, s.unit, jnp.where(fresh, unit_now, jnp.maximum(unit_now, 0.01 * s.unit))
        )
        sizes_now = jnp.where(restoring, s.sizes, sizes_now)

        # centre
        level = jnp.where(restoring, T["mu0"] * jnp.minimum(1.0, s.entry), T["mu0"])
        mu = jnp.where(fresh, level * unit_now, s.barrier)
        slack = sides.of_ineq(at.gap)
        push = jnp.minimum(T["spush"], 0.1 * s.target) * sizes_now[me:]
        if T["reset"] == 2:
            slack = jnp.where(point.ineq > 0.5 * slack, point.ineq, slack)
        slack = jnp.where(
            fresh,
            jnp.maximum(point.ineq, push),
            jnp.maximum(point.ineq, slack) if T["reset"] else slack,
        )
        gap = jnp.concatenate([at.gap[: sides.bounds], slack])
        span = sides.join(ell, ell, sizes_now[me:])
        z = jnp.where(
            fresh,
            jnp.minimum(mu / gap, T["z0"] * unit_now / span),
            jnp.clip(at.z, 1e-10 * mu / gap, 1e10 * mu / gap),
        )
        z = jnp.where(sides.present, z, 0.0)
        at = Iterate(at.x, gap, at.y, z)
        y = jnp.concatenate(sides.duals(at))
        r = jnp.concatenate([point.eq, point.ineq - slack])
        soft = jnp.where(restoring, s.entry / s.unit * s.sizes * s.sizes, 0.0)
        logs = jnp.sum(jnp.log(gap))
        value = jnp.where(
            restoring, 0.5 * s.unit / s.entry * jnp.sum((r / s.sizes) ** 2), point.value
        )
        theta = jnp.sum(abs(r) / s.sizes)
        phi = value - mu * logs
        pull = y @ J
        dual = max_abs((g - pull - sides.onto_x(z)) * ell)
        count = jnp.maximum(1, jnp.sum(sides.present)).astype(z.dtype)
        avg = gap @ z / count
        infeas = jnp.maximum(
            T["dw"] * dual, T["pw"] * unit_now * max_abs((r + soft * y) / sizes_now)
        )
        error = jnp.maximum(infeas, T["comp"] * avg)

        # judge
        finite = jnp.isfinite(point.value + theta + dual + logs)
        noise = 10 * eps * abs(s.phi)
        floor = 10 * eps * max(1, c.size)
        gain = -s.length * s.slope
        switching = (s.slope < 0) & (s.length * (-s.slope / s.unit) ** 2.3 > s.theta**1.1)
        armijo = phi - s.phi <= noise - 1e-8 * gain
        f_type = restoring | (switching & (s.theta <= 1e-4))
        progress = (theta <= (1 - 1e-5) * s.theta) | (
            phi - s.phi <= noise - 1e-8 * s.theta * s.unit
        )
        ok = jnp.where(f_type, armijo, progress) & (
            restoring | s.filter.accepts(theta, phi - noise)
        )
        ok &= phi - s.phi <= 1e5 * jnp.maximum(s.unit, abs(s.phi))
        blurred = (
            (abs(s.slope) <= eps**0.5 * s.unit)
            & (restoring | (theta <= eps**0.5))
            & (phi - s.phi <= eps**0.5 * s.unit)
        )
        ok |= blurred & (error < 0.9 * s.error)
        accepted = finite & (ok | fresh | (s.tiny > 0))
        grown = select(
            ~(switching & armijo) & ~restoring & (s.theta > floor),
            s.filter.add((1 - 1e-5) * s.theta, s.phi - 1e-8 * s.theta * s.unit),
            s.filter,
        )

        # barrier
        e = error / unit_now
        wanted = T["kappa"] * error * jnp.minimum(1.0, jnp.sqrt(e * T["sup"]))
        wanted = jnp.where(s.tiny > 0, jnp.minimum(wanted, 0.1 * mu), wanted)
        wanted = jnp.maximum(wanted, eps**2 * unit_now)
        lower = accepted & ~fresh & (wanted < 0.5 * mu)
        mu = jnp.where(lower, wanted, mu)
        stale = (
            jnp.any((sizes_now > 100 * s.sizes) | (sizes_now < 0.01 * s.sizes))
            | (unit_now > 100 * s.unit)
            | (unit_now < 0.02 * s.unit)
        )
        renew = accepted & (fresh | lower | stale)
        sizes, unit = select(renew, (sizes_now, unit_now), (s.sizes, s.unit))
        theta_new = jnp.sum(abs(r) / sizes)
        filt = select(
            renew,
            Filter.empty(8, T["tmax"] * jnp.maximum(1.0, theta_new)),
            select(accepted, grown, s.filter),
        )

        # step
        metric = unit_now / ell / ell
        least = jnp.where(restoring, jnp.sqrt(mu / unit), jnp.where(fresh, T["first"], 0.0))
        if T["lm"]:
            lm = jnp.where(
                accepted,
                jnp.where(
                    s.trials > T["soc"] + 2,
                    jnp.maximum(10 * jnp.maximum(s.least, s.shift), 1e-4),
                    jnp.where(s.trials > T["soc"], s.least, 0.1 * s.least),
                ),
                s.least,
            )
            least = least + lm
        else:
            lm = s.least
        K = kkt.add_diagonal(H, jnp.where(free, sides.onto_x(z / gap, 1) + least * metric, metric))
        zs = sides.of_ineq(z)
        D = soft + jnp.concatenate([jnp.zeros_like(at.y), slack / zs])
        system = kkt.factorize(K, J, D, metric, sizes * sizes / unit, s.shift)
        force = jnp.where(sides.present, mu / gap, 0.0)
        whole = accepted | bool(T["full"])

        def direction(aim, solve):
            force = jnp.where(sides.present, aim / gap, 0.0)
            a = jnp.where(whole, pull + sides.onto_x(force) - g, 0.0)
            off = jnp.where(whole, aim - gap * z, 0.0)
            b = -r - soft * y + jnp.concatenate([jnp.zeros_like(at.y), sides.of_ineq(off) / zs])
            dx, dy = solve(a, b)
            ds = (sides.of_ineq(off) - slack * dy[me:]) / zs
            dgap = jnp.where(sides.present, sides.join(dx, -dx, ds), 0.0)
            dz = jnp.where(sides.present, (off - z * dgap) / gap, 0.0)
            return dx, dy, ds, dgap, dz

        aim = mu * jnp.ones_like(gap)
        tau = jnp.clip(1 - mu / unit, T["tau"], 1 - 100 * eps)
        if T["pc"]:
            dx, dy, ds, dgap, dz = direction(aim, system.solve_once)
            a1, a2 = to_boundary(gap, dgap, tau), to_boundary(z, dz, tau)
            aim = jnp.where(jnp.minimum(a1, a2) > T["pc"], aim - a1 * a2 * dgap * dz, aim)
        dx, dy, ds, dgap, dz = direction(aim, system.solve)
        longest = to_boundary(gap, dgap, tau)
        az = to_boundary(z, dz, tau)
        step = Iterate(dx, dgap, dy[:me], az * dz)
        dr = J @ dx - jnp.concatenate([jnp.zeros_like(at.y), ds])
        slope = (
            g @ dx
            - force @ dgap
            + jnp.where(restoring, unit / s.entry * (r / sizes) @ (dr / sizes), 0.0)
        )
        small = jnp.all(abs(dx) <= 10 * eps * abs(at.x) + eps**2) & (
            restoring | (theta_new <= 1e-4)
        )
        tiny = jnp.where(small, s.tiny + 1, 0)

        correct = (
            ~accepted
            & finite
            & ~restoring
            & (s.trials < T["soc"])
            & ((s.trials > 0) | (theta >= s.theta))
            & (theta > floor)
        )
        short = jnp.where(
            fresh | (s.length > 0.02) | (theta_new < 1e-4) | (theta < 0.9 * s.theta), 0, s.short + 1
        )
        new = s._replace(
            base=at,
            step=step,
            length=longest,
            theta=theta_new,
            phi=value - mu * logs,
            slope=slope,
            error=error,
            barrier=mu,
            unit=unit,
            sizes=sizes,
            filter=filt,
            shift=jnp.where(system.shift > 0, system.shift, s.shift),
            trials=jnp.int32(0),
            short=short,
            tiny=tiny,
            least=lm,
        )
        back = s._replace(
            length=jnp.where(correct, s.length, 0.5 * s.length),
            trials=jnp.where(correct, s.trials + 1, jnp.maximum(s.trials, T["soc"]) + 1),
            tiny=jnp.int32(0),
        )
        n = select(accepted, new, back)
        trial = sides.advance(*select(correct, (at, step, longest), (n.base, n.step, n.length)))

        descent = jnp.maximum(-n.slope / n.unit, 1e-30)
        amin = 0.05 * jnp.minimum(
            T["amin"],
            jnp.minimum(
                1e-8 * n.theta / descent if T["amin"] == 1e-5 else 1.0,
                jnp.where(n.theta <= 1e-4, n.theta**1.1 / descent**2.3, 1.0),
            ),
        )
        failed = (
            (~accepted & ~(n.length > jnp.where(restoring, eps, jnp.maximum(amin, eps))))
            | ~jnp.isfinite(n.slope)
            | (n.tiny > 8)
        )
        enter = ~restoring & (failed | (n.short >= T["jam"])) & (n.theta > floor)
        leave = restoring & accepted & (theta <= s.target)
        psi = s.unit / s.entry * theta * theta
        settled = (
            restoring
            & ~leave
            & (failed | (accepted & (error <= eps**0.5 * psi) & (abs(slope) <= eps**0.5 * psi)))
        )
        stop = stop_if(
            (fresh & ~finite, Status.NOT_FINITE),
            (settled & (n.theta > eps**0.5), Status.INFEASIBLE),
            (settled | (failed & ~enter & ~leave), Status.STALLED),
        )
        again = enter | leave
        trial = select(again, n.base._replace(y=jnp.zeros_like(at.y), z=jnp.zeros_like(z)), trial)
        n = n._replace(
            trial=trial,
            fresh=again,
            restoring=restoring ^ again,
            entry=jnp.where(enter, n.theta, s.entry),
            target=jnp.where(enter, 0.1 * jnp.minimum(n.theta, s.target), s.target),
            tiny=jnp.where(again, 0, n.tiny),
        )
        return n, Report(point, accepted, stop, sides.duals(at), pull)
