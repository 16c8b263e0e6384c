"""From piecewise affine functions with errors to one sparse model, and from there to Gurobi or HiGHS."""
