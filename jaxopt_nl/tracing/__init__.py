"""What is learnt from a traced program: its modes, its sparsity, its Jacobians."""
