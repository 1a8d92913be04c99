"""Solve many planted problems and count the outcomes: `python -m tests.long_run --help`.

The exit code is 1 if any status was untrue. `--replay` shows the members of one draw.
"""

import argparse
import collections
import sys

import numpy as np

import jaxopt_nl as nl
from tests.planted import cases
from tests.planted.judge import faults
from tests.planted.solve import solve

MEMBERS = 10


def numbered_draw(family, dtype, number):
    """Random traits, a random scaling or none, and problems that have them."""
    rng = np.random.default_rng([cases.FAMILIES.index(family), number])
    traits = cases.Traits(
        nullity=int(rng.choice([0, 0, 0, 1, 3])),
        condition=round(rng.uniform(0, 8 if dtype == "float64" else 4), 1),
        active=int(rng.integers(cases.N_INEQ)),
        at_bounds=int(rng.integers(5)),
        degenerate=bool(rng.random() < 0.3),
        convex=bool(rng.random() < 0.75) or family in ("qp", "lp"),
        start=str(rng.choice(cases.STARTS, p=[0.4, 0.2, 0.2, 0.1, 0.1])),
        fate=str(rng.choice(cases.fates(family))) if rng.random() < 0.3 else "solvable",
    )
    case, scaling = cases.draw(family, traits, rng, MEMBERS), None
    if rng.random() < 0.4:
        scaling = str(rng.choice(cases.SCALINGS)), int(rng.choice([-40, -20, 20, 40]))
        case = cases.scaled(family, case, *scaling, rng)
    return traits, scaling, case.astype(dtype)


def outcomes(family, dtype, numbers, solver=None):
    """(number, traits, scaling, solution, faults) for each draw."""
    for number in numbers:
        traits, scaling, case = numbered_draw(family, dtype, number)
        solution = solve(family, case, solver)
        yield number, traits, scaling, solution, faults(family, traits, case, solution)


def count(family, dtype, numbers, solver):
    """Print the counts for one family and dtype, and return the number of untrue statuses."""
    statuses, untrue = collections.defaultdict(collections.Counter), collections.defaultdict(list)
    for number, traits, scaling, solution, found in outcomes(family, dtype, numbers, solver):
        group = traits.fate + (", scaled" if scaling and traits.fate == "solvable" else "")
        statuses[group].update(nl.Status(code).name for code in solution.status)
        for fault in filter(None, found):
            untrue[fault].append(number)
    for group, counts in sorted(statuses.items()):
        listed = ", ".join(f"{name} {n}" for name, n in counts.most_common())
        print(f"{family:8} {dtype} {group:17} {counts.total():6}  {listed}")
    for fault, where in untrue.items():
        print(f"{family:8} {dtype} ! {fault}: {len(where)}, in draws {sorted(set(where))[:8]}")
    sys.stdout.flush()
    return sum(map(len, untrue.values()))


def replay(family, dtype, numbers, solver):
    for number, traits, scaling, solution, found in outcomes(family, dtype, numbers, solver):
        print(f"{family} {dtype} draw {number}: {traits}, scaling {scaling}")
        for i, fault in enumerate(found):
            print(
                f"  {i} {nl.Status(solution.status[i]).name:10} steps {solution.steps[i]:4}  "
                f"optimality {solution.optimality[i]:8.1e}  "
                f"violation {solution.violation[i]:8.1e}  "
                f"|x| {np.abs(solution.x[i]).max():8.1e}  {fault}"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=15_000, help="for each family and dtype")
    parser.add_argument("--families", nargs="+", choices=cases.FAMILIES, default=cases.FAMILIES)
    both = ("float64", "float32")
    parser.add_argument("--dtypes", nargs="+", choices=both, default=both)
    parser.add_argument("--solver", help="the name of a solver, in place of the defaults")
    parser.add_argument("--replay", nargs="+", type=int, metavar="DRAW")
    options = parser.parse_args()
    solver = options.solver and getattr(nl, options.solver)()
    runs = [(family, dtype) for family in options.families for dtype in options.dtypes]
    if options.replay:
        for run in runs:
            replay(*run, options.replay, solver)
        return 0
    numbers = range(-(-options.problems // MEMBERS))
    untrue = sum(count(*run, numbers, solver) for run in runs)
    print(f"{len(runs) * len(numbers) * MEMBERS} problems, {untrue} untrue statuses")
    return int(untrue > 0)


if __name__ == "__main__":
    sys.exit(main())
