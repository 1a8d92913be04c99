"""What every solve shares, and no method.

`problem`, `regularizer` and `composite` state a problem, and `solver` what a method must provide.
`loop` runs one, with the records of `state`; `direct_loop` and `penalty_loop` run a search by
values. `solution` and `status` are the result.
"""
