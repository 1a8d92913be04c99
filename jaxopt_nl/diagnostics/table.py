"""A live table of iterates."""

import jax
import numpy as np

from jaxopt_nl.engine.layout import is_numeric
from jaxopt_nl.engine.solution import Iterate

_HEADER = f"{'step':>5} {'evals':>6} {'fun':>16} {'optimality':>11} {'violation':>10}  x"
_ROWS_PER_HEADER = 25
_SHOWN = 4


def print_iterate(iterate: Iterate) -> None:
    """Print one row of an iteration table. Pass it as `callback` to watch a solve.

    Rows appear while the solve runs, also under `jit`. Under `vmap` each member prints its own
    table in turn. The last column shows the first four numbers of x.

    Args:
        iterate: What the solver hands to a callback.

    Examples:
        >>> _ = nl.minimize(lambda x: (x - 2) ** 2, 2.0, callback=nl.print_iterate)
         step  evals              fun  optimality  violation  x
            0      1   0.00000000e+00    0.00e+00   0.00e+00           2
    """
    step = int(iterate.step)
    leaves = filter(is_numeric, jax.tree.leaves(iterate.x))
    entries = [entry for leaf in leaves for entry in np.asarray(leaf).flat[: _SHOWN + 1]]
    x = " ".join(f"{entry:10.5g}" for entry in entries[:_SHOWN])
    row = (
        f"{step:5d} {int(iterate.evals):6d} {float(iterate.fun):16.8e} "
        f"{float(iterate.optimality):11.2e} {float(iterate.violation):10.2e}  "
        f"{x}{' ...' if len(entries) > _SHOWN else ''}"
    )
    print(f"{_HEADER}\n{row}" if step % _ROWS_PER_HEADER == 0 else row, flush=True)
