"""Each method's count and evaluations on a sample of CUTEst, with default options.

python -m benchmarks.methods [SAMPLE...] [--solvers NAME...]
"""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import optax

import jaxopt_nl as nl
from benchmarks import common, score
from benchmarks.sets import samples

FIELD = {
    "unconstrained": """BFGS LBFGS TrustRegion TrustRegion/steihaug Newton NewtonCG QuasiNewton
        NonlinearCG BarzilaiBorwein GradientDescent StochasticGradient Optax""",
    "bounded": "BFGS LBFGSB ProximalNewton ProximalGradient NelderMead DifferentialEvolution",
    "fit": "LevenbergMarquardt GaussNewton",
    "square": "LevenbergMarquardt NewtonRaphson NewtonKrylov Chord Broyden Anderson",
    "slope": "Secant NewtonRaphson Bracketing",
    "constrained": """InteriorPoint AugmentedLagrangian SQP FilterSQP PenaltySQP CompositeStepSQP
        Barrier QuadraticPenalty""",
    "equalities": "FletcherPenalty",
    "linear": "ActiveSet",
    "definite": "InteriorPointQP DualActiveSetQP ActiveSetQP PrimalDualActiveSetQP",
    "box": "GradientProjectionQP",
    "affine": "EqualityQP",
}
"""The solvers of each sample. NAME/STEP sets the option `step`, and Optax wraps optax's L-BFGS."""


def build(name: str) -> nl.Solver:
    """The solver that a name in `FIELD` stands for."""
    name, _, step = name.partition("/")
    if name == "Optax":
        return nl.Optax(optax.lbfgs())
    return getattr(nl, name)(**{"step": step} if step else {})


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = common.parser(__doc__)
    parser.add_argument("samples", nargs="*", metavar="SAMPLE", help=", ".join(FIELD))
    parser.add_argument("--solvers", nargs="+", metavar="NAME", help="in place of the sample's")
    options = parser.parse_args(arguments)
    if not {*options.samples} <= {*FIELD}:
        parser.error(f"SAMPLE is one of {', '.join(FIELD)}")
    results: list[dict[str, Any]] = []
    for sample in options.samples or FIELD:
        solvers = {name: build(name) for name in options.solvers or FIELD[sample].split()}
        found = collections.defaultdict(list)
        for problem, case in samples.cases(sample):
            for name, solver in solvers.items():
                found[name].append(result := score.attempt(case, solver))
                results.append({"sample": sample, "solver": name, "name": problem, **result})
            jax.clear_caches()
            common.save(options.json, results)
        for name, attempts in found.items():
            print(f"{sample:14}{name:23}{score.summary(attempts)}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
