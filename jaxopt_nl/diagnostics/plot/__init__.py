"""Pictures of solves. The public names are in `jaxopt_nl.plot`."""
