"""What the solvers share.

The folders hold line searches, Hessian models, trust-region models, the steps of the QP methods,
and the driver of the SQP, penalty and barrier methods. The files beside them hold KKT solves, the
filter, L-BFGS matrices, scaling, preconditioners, brackets, sampling and the test for stagnation.
"""
