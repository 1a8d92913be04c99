"""Pictures of solves. Drawing needs matplotlib: `pip install "jaxopt_nl[plot]"`."""

from jaxopt_nl.diagnostics.plot.batches import profile, summary
from jaxopt_nl.diagnostics.plot.convergence import convergence
from jaxopt_nl.diagnostics.plot.fits import fit, profile_interval
from jaxopt_nl.diagnostics.plot.paths import paths

__all__ = ["convergence", "fit", "paths", "profile", "profile_interval", "summary"]
