"""The calls of `scipy.optimize`, translated. `jaxopt_nl.scipy` is their public home."""
