"""Which path runs a batch: one of our kernels, or XLA."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxopt_nl.engine.problem import Problem
from jaxopt_nl.kernels import cpu, cuda, support
from jaxopt_nl.kernels.members import Member
from jaxopt_nl.tracing.programs import uncollected

_LARGEST_SPARSE = 2**20
_CHOSEN = jax.make_user_context(None)


def use_kernels(*, cpu: bool = True, cuda: bool = False) -> contextlib.AbstractContextManager[None]:
    """A context that says on which platforms small solves are compiled as kernels.

    Outside it they are on a CPU, unless the environment variable `JAXOPT_NL_NATIVE` is 0.

    Args:
        cpu: False leaves every solve on a CPU to XLA.
        cuda: True gives each member of a small problem one thread of an NVIDIA GPU. This has been
            compiled for a GPU, but never run on one.

    Examples:
        >>> with nl.use_kernels(cpu=False):
        ...     print(*nl.explain(lambda p: nl.root(lambda x: x**3 - p, 1.0), 8.0, platform="cpu"))
        a solve of shape () runs on XLA: kernels are switched off for cpu
    """
    return _CHOSEN(("cpu",) * bool(cpu) + ("cuda",) * bool(cuda))


def largest_array(problem: Problem) -> int:
    """The most entries of an array in a kernel. XLA's threads do little for a sparse problem."""
    return support.LARGEST_ARRAY if problem.structure is None else _LARGEST_SPARSE


def enabled() -> tuple[str, ...]:
    """The platforms on which kernels are used now."""
    default = () if os.environ.get("JAXOPT_NL_NATIVE") == "0" else ("cpu",)
    return default if _CHOSEN.value is None else _CHOSEN.value


@dataclasses.dataclass(frozen=True)
class Path:
    """How one part of a program runs.

    Attributes:
        part: "solve", or what goes with one, such as its "derivative" or "covariance".
        shape: That of its batch.
        kernel: Whether it runs as a kernel, rather than on XLA.
        lanes: How many members a thread of the kernel runs side by side; 0 on XLA.
        reason: Why it is left to XLA, with the operation and its line; None for a kernel.
    """

    part: str
    shape: tuple[int, ...]
    kernel: bool
    lanes: int
    reason: str | None

    def __str__(self) -> str:
        way = f"as a kernel of {self.lanes} lane" + "s" * (self.lanes > 1)
        way = way if self.kernel else f"on XLA: {self.reason}"
        return f"a {self.part} of shape {self.shape} runs {way}"


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """The choice for one batch, which is made once the platform is known."""

    part: str
    member: Member
    shape: tuple[int, ...]
    largest: float
    platforms: tuple[str, ...] = dataclasses.field(default_factory=enabled)

    def obstacle(self, platform: str) -> str | None:
        """Why the batch is left to XLA, or None."""
        if platform not in self.platforms:
            off = (
                "kernels are switched off for"
                if platform in ("cpu", "cuda")
                else "there are no kernels for"
            )
            return f"{off} {platform}"
        if 0 in self.shape:
            return "it is empty"
        stages = self.member.start, *self.member.steps
        reasons = (support.obstacle(stage.program, platform, self.largest) for stage in stages)
        return next(
            filter(None, reasons), cuda.obstacle(self.member) if platform == "cuda" else None
        )

    def run(self, platform: str, arrays: Sequence[Array]) -> list[Array]:
        """The results of the kernel, as rows."""
        with uncollected():
            return (cpu if platform == "cpu" else cuda).call(self.member, self.shape, arrays)

    def path(self, platform: str) -> Path:
        """What `explain` says."""
        reason = self.obstacle(platform)
        lanes = 0 if reason else cpu.lanes(self.member, self.shape) if platform == "cpu" else 1
        return Path(self.part, self.shape, reason is None, lanes, reason)

    def noted(self, results: list[Array]) -> list[Array]:
        """The results, with this choice left in the program for `explain` to find."""
        return [checkpoint_name(results[0], self), *results[1:]]

    def __repr__(self) -> str:
        return f"path of a {self.part}"


def explain(function: Callable[..., Any], *args: Any, platform: str | None = None) -> list[Path]:
    """The path of each solve in `function(*args)`, and why it is taken. Nothing is compiled or run.

    A program made by `jax.export` never holds a kernel, whatever is said here.

    Args:
        function: Any function that JAX can trace, with its `vmap` or `grad` applied.
        args: Its arguments.
        platform: "cpu", "cuda" or "tpu"; by default that of the first device.

    Examples:
        >>> least = lambda x: jnp.linalg.svdvals(1 + jnp.diag(x))[0]
        >>> (path,) = nl.explain(lambda x: nl.minimize(least, x), jnp.ones(2), platform="cpu")
        >>> path.kernel, path.reason.split()[0]
        (False, 'svd')
    """
    platform = platform or {"gpu": "cuda"}.get(jax.default_backend(), jax.default_backend())
    lines = (path[-1] for path in support.equations(jax.make_jaxpr(function)(*args), platform))
    names = dict.fromkeys(line.params["name"] for line in lines if line.primitive.name == "name")
    return [name.path(platform) for name in names if isinstance(name, Choice)]
