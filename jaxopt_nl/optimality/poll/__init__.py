"""The test behind `SUCCESS` for a search by values: a poll of f around its lowest point.

`centre` measures the rounding and resolution there, and finds poles. `walks` searches along the
axes, and `dilation` along kinks and valleys. Where those cannot see far enough, `restarts` has the
search itself try again from nearby. `verdict` makes a status of it all.
"""

from jaxopt_nl.optimality.poll.verdict import certify, untested

__all__ = ["certify", "untested"]
