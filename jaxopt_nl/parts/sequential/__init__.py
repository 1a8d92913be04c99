"""What methods share that solve a quadratic model of a constrained problem at each step."""
