"""The public calls: check the input, flatten it, choose a solver, compile and run it.

`call` and `prepare` turn arguments into a problem, and `cache` and `replay` keep compiled solves.
The other modules are one public function each, or read one kind of argument.
"""
