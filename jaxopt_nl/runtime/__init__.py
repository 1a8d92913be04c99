"""How a machine is run: the pool of lanes, its width, shards, and the CPU kernel."""
