"""Whether a point is a solution, and its derivative and covariance.

`expansion` and `model` build a local model, and `frame` and `krylov_frame` diagonalize it.
`verdict` applies the `criteria` to that; `derivative` and `covariance` read it too. `chart` gives
them a smooth problem in place of a regularized one, and `poll` judges a search by values.
"""
