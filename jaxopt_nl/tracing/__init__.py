"""Analyses and rewrites of traced programs (jaxprs).

| files | job |
| --- | --- |
| `programs`, `nesting`, `dataflow`, `parameters` | tracing, interpreting and walking a program |
| `fingerprints` | telling whether two programs compute the same |
| `sparsity`, `dependence`, `sets`, `rearranging` | finding the pattern of a Jacobian |
| `colouring`, `jacobians`, `differences` | computing Jacobians and Hessians in few passes |
| `modes`, `forward` | both modes of differentiation for a function that has one |
| `singularities`, `singular` | finding where the chain rule meets 0·∞, and avoiding it |
| `widening`, `references` | integers that do not wrap; references as values |
| `lapack`, `tiny` | keeping batches from LAPACK |
| `gates` | masking the tangents of failed solves |
| `retyping` | moving a program to another mesh |
"""
