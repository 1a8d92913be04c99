"""Nonlinear optimization for JAX: batched, differentiable, constrained and honest about failure."""

from jaxopt_nl import linalg, models, plot, prox, scipy
from jaxopt_nl.api.batch import batch
from jaxopt_nl.api.blank import blank_solution
from jaxopt_nl.api.certify import certify
from jaxopt_nl.api.curve_fit import curve_fit
from jaxopt_nl.api.duality import DualQP, dual_qp
from jaxopt_nl.api.find_sparsity import SparsityReport, find_sparsity
from jaxopt_nl.api.fit_solution import FitSolution
from jaxopt_nl.api.fixed_point import fixed_point
from jaxopt_nl.api.intervals import ProfileInterval, profile_interval
from jaxopt_nl.api.likelihood import maximum_likelihood
from jaxopt_nl.api.multistart import MultistartSolution, multistart
from jaxopt_nl.api.nonlinear import least_squares, minimize, root
from jaxopt_nl.api.propagation import propagate
from jaxopt_nl.api.quadratic import solve_lp, solve_qp
from jaxopt_nl.api.stepwise import stepwise
from jaxopt_nl.diagnostics.derivatives import DerivativeCheck, check_derivatives
from jaxopt_nl.diagnostics.numerical import complex_step, finite_difference
from jaxopt_nl.diagnostics.optimality import OptimalityCheck, check_optimality
from jaxopt_nl.diagnostics.table import print_iterate
from jaxopt_nl.engine.problem import Duals, Kind, Point, Problem
from jaxopt_nl.engine.solution import Diagnosis, Iterate, Multipliers, Solution
from jaxopt_nl.engine.solver import Report, Solver, Start
from jaxopt_nl.engine.sparsity import Sparsity
from jaxopt_nl.engine.status import Criterion, Status, stop_if
from jaxopt_nl.interop import flax as _flax
from jaxopt_nl.interop.optax import Optax
from jaxopt_nl.optimality.sensitivity import Implicit
from jaxopt_nl.parts.line_search.backtracking import Armijo, FullStep, Goldstein, Nonmonotone
from jaxopt_nl.parts.line_search.base import LineSearch
from jaxopt_nl.parts.line_search.descent import Descent
from jaxopt_nl.parts.line_search.wolfe import StrongWolfe, Wolfe
from jaxopt_nl.runtime.paths import Path, explain, use_kernels
from jaxopt_nl.solvers.bounded.lbfgsb import LBFGSB
from jaxopt_nl.solvers.constrained.active_set import ActiveSet
from jaxopt_nl.solvers.constrained.augmented_lagrangian import AugmentedLagrangian
from jaxopt_nl.solvers.constrained.barrier import Barrier
from jaxopt_nl.solvers.constrained.composite_step_sqp import CompositeStepSQP
from jaxopt_nl.solvers.constrained.filter_sqp import FilterSQP
from jaxopt_nl.solvers.constrained.fletcher_penalty import FletcherPenalty
from jaxopt_nl.solvers.constrained.interior_point.method import InteriorPoint
from jaxopt_nl.solvers.constrained.penalty_sqp import PenaltySQP
from jaxopt_nl.solvers.constrained.quadratic_penalty import QuadraticPenalty
from jaxopt_nl.solvers.constrained.sqp import SQP
from jaxopt_nl.solvers.direct.differential_evolution import DifferentialEvolution
from jaxopt_nl.solvers.direct.nelder_mead import NelderMead
from jaxopt_nl.solvers.equations.anderson import Anderson
from jaxopt_nl.solvers.equations.bracketing import Bracketing
from jaxopt_nl.solvers.equations.broyden import Broyden, Secant
from jaxopt_nl.solvers.equations.chord import Chord
from jaxopt_nl.solvers.equations.gauss_newton import GaussNewton
from jaxopt_nl.solvers.equations.levenberg_marquardt import LevenbergMarquardt
from jaxopt_nl.solvers.equations.newton_krylov import NewtonKrylov
from jaxopt_nl.solvers.equations.newton_raphson import NewtonRaphson
from jaxopt_nl.solvers.proximal.gradient import ProximalGradient
from jaxopt_nl.solvers.proximal.newton import ProximalNewton
from jaxopt_nl.solvers.quadratic.active_set import ActiveSetQP
from jaxopt_nl.solvers.quadratic.dual_active_set import DualActiveSetQP
from jaxopt_nl.solvers.quadratic.equality import EqualityQP
from jaxopt_nl.solvers.quadratic.gradient_projection import GradientProjectionQP
from jaxopt_nl.solvers.quadratic.interior_point import InteriorPointQP
from jaxopt_nl.solvers.quadratic.primal_dual import PrimalDualActiveSetQP
from jaxopt_nl.solvers.unconstrained.barzilai_borwein import BarzilaiBorwein
from jaxopt_nl.solvers.unconstrained.bfgs import BFGS
from jaxopt_nl.solvers.unconstrained.gradient_descent import Chebyshev, GradientDescent
from jaxopt_nl.solvers.unconstrained.lbfgs import LBFGS
from jaxopt_nl.solvers.unconstrained.newton import Newton
from jaxopt_nl.solvers.unconstrained.newton_cg import NewtonCG
from jaxopt_nl.solvers.unconstrained.nonlinear_cg import NonlinearCG
from jaxopt_nl.solvers.unconstrained.quasi_newton import QuasiNewton
from jaxopt_nl.solvers.unconstrained.stochastic_gradient import StochasticGradient
from jaxopt_nl.solvers.unconstrained.trust_region import TrustRegion

_flax.register_solutions()

__version__ = "0.3.0"

__all__ = [
    "ActiveSet",
    "ActiveSetQP",
    "Anderson",
    "Armijo",
    "AugmentedLagrangian",
    "BFGS",
    "Barrier",
    "BarzilaiBorwein",
    "Bracketing",
    "Broyden",
    "Chebyshev",
    "Chord",
    "CompositeStepSQP",
    "DerivativeCheck",
    "Descent",
    "DifferentialEvolution",
    "DualQP",
    "Duals",
    "DualActiveSetQP",
    "EqualityQP",
    "FilterSQP",
    "FitSolution",
    "FletcherPenalty",
    "FullStep",
    "GaussNewton",
    "Goldstein",
    "GradientDescent",
    "GradientProjectionQP",
    "Implicit",
    "Path",
    "InteriorPoint",
    "InteriorPointQP",
    "Iterate",
    "Kind",
    "LBFGS",
    "LBFGSB",
    "LevenbergMarquardt",
    "LineSearch",
    "Multipliers",
    "MultistartSolution",
    "NelderMead",
    "Newton",
    "NewtonCG",
    "NewtonKrylov",
    "NewtonRaphson",
    "NonlinearCG",
    "Nonmonotone",
    "Optax",
    "OptimalityCheck",
    "PenaltySQP",
    "Point",
    "PrimalDualActiveSetQP",
    "Problem",
    "ProfileInterval",
    "ProximalGradient",
    "ProximalNewton",
    "QuadraticPenalty",
    "QuasiNewton",
    "Report",
    "SQP",
    "Secant",
    "Solution",
    "Solver",
    "Sparsity",
    "SparsityReport",
    "Start",
    "Status",
    "Criterion",
    "Diagnosis",
    "StochasticGradient",
    "StrongWolfe",
    "TrustRegion",
    "Wolfe",
    "batch",
    "blank_solution",
    "certify",
    "check_derivatives",
    "check_optimality",
    "complex_step",
    "curve_fit",
    "dual_qp",
    "explain",
    "find_sparsity",
    "finite_difference",
    "fixed_point",
    "least_squares",
    "linalg",
    "maximum_likelihood",
    "minimize",
    "models",
    "multistart",
    "plot",
    "print_iterate",
    "profile_interval",
    "propagate",
    "prox",
    "root",
    "scipy",
    "solve_lp",
    "solve_qp",
    "stepwise",
    "stop_if",
    "use_kernels",
]
