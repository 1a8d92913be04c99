"""515 small CUTEst problems, as the `sif2jax` package states them.

In cutest.csv, `best` is the least feasible value that another solver reached, and `sign` is -1
where the package states the inequalities as <= 0. A "root" is a system of equations; a "fit" is one
with no known root, whose squared residual is minimized.
"""

import csv
import functools
import importlib
import importlib.util
import sys
import types
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxopt_nl as nl
from benchmarks.judge import Errors, Function, measurer
from benchmarks.sets.case import Case, Listing

KINDS = ("unconstrained", "bounded", "constrained", "root", "fit")


def listing(kinds: Sequence[str] = ()) -> Listing:
    """The problems of these kinds, or of all."""
    with Path(__file__).with_name("cutest.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["kind"] in (kinds or KINDS)]
    return {row["name"]: functools.partial(_load, row) for row in rows}


def verdict(kind: str, best: float, errors: Errors, claimed: bool) -> str:
    """A feasible point solves a problem if it is stationary or as low as the best known."""
    gap = (errors.value - best) / max(1, abs(best))

    def within(error: float, shortfall: float) -> bool:
        optimal = kind == "root" or errors.kkt <= error or gap <= shortfall
        return errors.violation <= error and optimal

    if within(1e-5, 1e-6):
        return "solved"
    return "false" if claimed and not within(1e-3, 1e-4) else "failed"


def _load(row: dict[str, str]) -> Case:
    source, kind = getattr(_import_alone(row["module"]), row["name"])(), row["kind"]
    x0, unravel = ravel_pytree(source.y0)
    if not jnp.issubdtype(x0.dtype, jnp.floating):
        x0, unravel = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * leaf, source.y0))

    def rows(index: int, sign: int) -> Function:
        return lambda x: sign * ravel_pytree(source.constraint(unravel(x))[index])[0]

    eq = rows(0, 1) if int(row["n_eq"]) else None
    ineq = rows(1, int(row["sign"])) if int(row["n_ineq"]) else None
    bounds: Any = getattr(source, "bounds", None)
    if bounds is not None:
        bounds = tuple(np.asarray(ravel_pytree(side)[0], float) for side in bounds)

    def fun(x: Any) -> Any:
        if kind == "fit":
            return 0.5 * jnp.sum(rows(0, 1)(x) ** 2)
        return 1.0 * jnp.reshape(source.objective(unravel(x), source.args), ())

    measure = measurer(fun, None if kind == "fit" else eq, ineq, bounds)

    def judge(x: np.ndarray, claimed: bool) -> str:
        return verdict(kind, float(row["best"] or "nan"), measure(x), claimed)

    posed = {"root": nl.Kind.ROOT, "fit": nl.Kind.LEAST_SQUARES}.get(kind, nl.Kind.MINIMIZE)
    limits = {"bounds": bounds} | ({"eq": eq, "ineq": ineq} if posed is nl.Kind.MINIMIZE else {})
    limits = {name: limit for name, limit in limits.items() if limit is not None}
    function = fun if posed is nl.Kind.MINIMIZE else eq
    return Case(posed, (function,), np.asarray(x0, float), limits, judge)


def _import_alone(module: str) -> types.ModuleType:
    """One module of `sif2jax`, whose own import builds every problem and takes minutes."""
    if "sif2jax" not in sys.modules:
        found = importlib.util.find_spec("sif2jax")
        if found is None or found.origin is None:
            raise SystemExit("The CUTEst problems need: pip install sif2jax==0.0.8")
        root = Path(found.origin).parent
        for folder in [root, root / "cutest", *(root / "cutest").glob("_[a-z]*/")]:
            package = types.ModuleType(".".join(folder.relative_to(root.parent).parts))
            package.__path__ = [str(folder)]
            sys.modules[package.__name__] = package
    return importlib.import_module(f"sif2jax.cutest.{module}")
