"""What every command shares: timing, and saying where a figure was measured."""

import argparse
import json
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

DTYPES = ("float32", "float64")


class Timing(NamedTuple):
    """Seconds for the first call and for the fastest later one, and what the last returned."""

    first: float
    warm: float
    result: Any


def parser(description: str | None) -> argparse.ArgumentParser:
    """The parser of a command, with `--json`."""
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--json", type=Path, metavar="FILE", help="write the results here")
    return made


def timed(run: Callable[[], Any], budget: float = 3.0, repeats: int = 7) -> Timing:
    """Call `run` twice, and up to `repeats` times warm while `budget` seconds last."""
    times: list[float] = []
    while len(times) < 2 or (len(times) <= repeats and sum(times[1:]) < budget):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return Timing(times[0], min(times[1:]), result)


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def machine() -> dict[str, Any]:
    """The hardware and the versions in use."""
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    return {
        "device": processor if device.platform == "cpu" else device.device_kind,
        "devices": jax.device_count(),
        "cores": cores(),
        "jax": jax.__version__,
        "python": platform.python_version(),
    }


def announce() -> None:
    """Print the hardware and the versions."""
    print(", ".join(f"{key}: {value}" for key, value in machine().items()), flush=True)


def save(path: Path | None, results: list[dict[str, Any]]) -> None:
    """Write results, with the machine that gave them, as JSON."""
    if path is not None:
        path.write_text(json.dumps({"machine": machine(), "results": results}, indent=1) + "\n")
