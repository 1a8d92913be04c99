"""Count the problems of a public set that are solved with default options.

    python -m benchmarks.score nist --data FOLDER
    python -m benchmarks.score maros --data FOLDER
    python -m benchmarks.score cutest [KIND...]

FOLDER is the set's own folder, or one that holds nist/ and maros_meszaros/.
"""

import argparse
import collections
import json
import statistics
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopt_nl as nl
from benchmarks import common
from benchmarks.sets import cutest, ipopt, maros, nist
from benchmarks.sets.case import Case, Listing

SAMPLE = Path(__file__).with_name("sets") / "solved.json"
"""The problems of each set that `--check` requires to stay solved; all, if it is not listed."""


def attempt(case: Case, solver: Any) -> dict[str, Any]:
    """Solve one problem and judge the answer. A solver that is not meant for it skips it."""
    if solver is not None and not (case.kind in solver.kinds and {*case.limits} <= solver.supports):
        return {"verdict": "skipped"}
    try:
        if solver is ipopt:
            x, claimed, report = ipopt.solve(case)
        else:
            start = () if case.x0 is None else (case.x0,)
            found = getattr(nl, case.kind.value)(*case.data, *start, **case.limits, solver=solver)
            x, claimed, status = found.x, bool(found.success), nl.Status(int(found.status))
            report = {"status": status.name, "steps": int(found.steps), "evals": int(found.evals)}
        return {"verdict": case.judge(np.asarray(x, float), claimed), **report}
    except Exception as error:
        return {"verdict": "raised", "status": repr(error)[:200]}


def summary(results: list[dict[str, Any]]) -> str:
    """The count of each verdict among some attempts, and the evaluations that they took."""
    tally = collections.Counter(result["verdict"] for result in results)
    evals = [result["evals"] for result in results if result["verdict"] == "solved"]
    others = ", ".join(f"{tally[key]} {key}" for key in ("failed", "false", "raised", "skipped"))
    return (
        f"{tally['solved']} solved of {len(results) - tally['skipped']}; {others}, "
        f"median evaluations when solved {statistics.median(evals or [0]):g}"
    )


def disturbed(case: Case, name: str, seed: int) -> Case:
    """The problem with each entry of its start moved by up to a tenth of max(1, |entry|)."""
    if case.x0 is None or seed == 0:
        return case
    noise = np.random.default_rng([seed, zlib.crc32(name.encode())]).uniform(-1, 1, case.x0.shape)
    x0 = case.x0 + 0.1 * np.maximum(1, abs(case.x0)) * noise
    return case._replace(x0=np.clip(x0, *case.limits.get("bounds", (-np.inf, np.inf))))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The result is its exit code."""
    parser = _parser()
    options = parser.parse_args(arguments)
    problems, solver = _problems(parser, options), _solver(parser, options.solver)
    results = []
    for name, load in problems.items():
        case = load()
        for start in range(1 + options.disturb):
            result = attempt(disturbed(case, name, start), solver)
            results.append({"name": name, "start": start, **result})
            if result["verdict"] not in ("solved", "skipped"):
                print(name, f"start {start}", result["verdict"], result["status"], flush=True)
        if options.set != "nist":
            jax.clear_caches()
        common.save(options.json, results)
    if moved := [result for result in results if result["start"]]:
        print(f"{options.set}, disturbed: {summary(moved)}")
    results = [result for result in results if not result["start"]]
    if options.record:
        solved = [result["name"] for result in results if result["verdict"] == "solved"]
        samples = json.loads(SAMPLE.read_text()) | {options.set: solved}
        SAMPLE.write_text(json.dumps(samples, indent=1) + "\n")
    print(f"{options.set}: {summary(results)}")
    return int(options.check and any(result["verdict"] != "solved" for result in results))


def _parser() -> argparse.ArgumentParser:
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("set", choices=["nist", "maros", "cutest"])
    add("kinds", nargs="*", metavar="KIND", help=", ".join(cutest.KINDS))
    add("--data", type=Path, metavar="FOLDER")
    add("--every", type=int, default=1, metavar="K", help="take every K-th problem")
    add("--only", nargs="+", metavar="NAME", help="take these problems")
    add("--solver", metavar="NAME", help="a solver of the library, or ipopt, not the default")
    add("--disturb", type=int, default=0, metavar="K", help="also solve from K disturbed starts")
    add("--check", action="store_true", help="fail if a problem of the fixed sample is not solved")
    add("--record", action="store_true", help="make the problems solved now the fixed sample")
    return parser


def _problems(parser: argparse.ArgumentParser, options: argparse.Namespace) -> Listing:
    if not {*options.kinds} <= {*cutest.KINDS} or (options.kinds and options.set != "cutest"):
        parser.error(f"KIND is for cutest, and one of {', '.join(cutest.KINDS)}")
    if options.set == "cutest":
        problems = cutest.listing(options.kinds)
    else:
        if options.data is None:
            parser.error(f"{options.set} needs --data FOLDER")
        module, name = (nist, "nist") if options.set == "nist" else (maros, "maros_meszaros")
        problems = module.listing(
            inner if (inner := options.data / name).is_dir() else options.data
        )
    sample = json.loads(SAMPLE.read_text()).get(options.set) if options.check else None
    names = options.only or sample or list(problems)
    if missing := [name for name in names if name not in problems] or not names:
        parser.error(f"problems not found: {missing}" if names else "no problems were found")
    return {name: problems[name] for name in names[:: options.every]}


def _solver(parser: argparse.ArgumentParser, name: str | None) -> Any:
    if name in (None, "ipopt"):
        return name and ipopt
    found = getattr(nl, str(name), None)
    if not (isinstance(found, type) and issubclass(found, nl.Solver)):
        parser.error(f"the library has no solver named {name}")
    return found()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    raise SystemExit(main())
