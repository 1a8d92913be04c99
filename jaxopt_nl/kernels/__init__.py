"""A compiler from the traced program of one member to machine code for a whole batch.

`support` says what it takes. `translation` turns a program into a `graph` of a dozen operations,
`schedule` fuses those into loops, and `scopes` and `nests` write LLVM IR for them. `drivers`
adds the loop over the members, and `cpu` and `cuda` hand the result to XLA.
"""
