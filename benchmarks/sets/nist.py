"""The 27 nonlinear regressions of the NIST Statistical Reference Datasets, from both starts.

The folder holds NIST's own NAME.dat files. To count, a fit must report success and have six
certified digits in every parameter.
"""

import functools
import re
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_nl as nl
from benchmarks.judge import Function
from benchmarks.sets.case import Case, Listing


def _ratio(b: Any, x: Any, degree: int) -> Any:
    return jnp.polyval(b[degree::-1], x) / (1 + x * jnp.polyval(b[:degree:-1], x))


def _wave(x: Any, period: Any, cosine: Any, sine: Any) -> Any:
    return cosine * jnp.cos(2 * jnp.pi * x / period) + sine * jnp.sin(2 * jnp.pi * x / period)


def _bump(x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * jnp.exp(-(((x - centre) / width) ** 2))


_MODELS: dict[str, Function] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD|Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut.": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _wave(x, 12, *b[1:3]) + _wave(x, *b[3:6]) + _wave(x, *b[6:]),
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss.": lambda b, x: b[0] * jnp.exp(-b[1] * x) + _bump(x, *b[2:5]) + _bump(x, *b[5:]),
    "Hahn1|Thurber": lambda b, x: _ratio(b, x, 3),
    "Kirby2": lambda b, x: _ratio(b, x, 2),
    "Lanczos.": lambda b, x: b[::2] @ jnp.exp(-jnp.outer(b[1::2], x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * jnp.exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / jnp.pi,
}


def listing(folder: Path) -> Listing:
    """Each regression from its far start, NAME/1, and its near one, NAME/2."""
    return {
        f"{path.stem}/{start + 1}": functools.partial(_load, path, start)
        for path in sorted(folder.glob("*.dat"))
        for start in range(2)
    }


def _load(path: Path, start: int) -> Case:
    residual, table = _read(path)

    def judge(b: np.ndarray, claimed: bool) -> str:
        return "solved" if claimed and np.max(abs(b / table[2] - 1)) <= 1e-6 else "failed"

    return Case(nl.Kind.LEAST_SQUARES, (residual,), table[start], {}, judge)


@functools.cache
def _read(path: Path) -> tuple[Function, np.ndarray]:
    """The residual, and rows of two starts, the certified values and their standard errors."""
    lines = path.read_text().splitlines()
    table = [line.split()[2:] for line in lines[40:60] if re.match(r"\s*b\d+ =", line)]
    y, *xs = np.loadtxt(lines[60:]).T
    y = np.log(y) if path.stem == "Nelson" else y
    model = next(model for key, model in _MODELS.items() if re.fullmatch(key, path.stem))
    return lambda b: model(b, *xs) - y, np.array(table, float).T
