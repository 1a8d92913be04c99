"""Steps for f + r, where r has a proximal operator: with momentum, and on a quadratic model."""
