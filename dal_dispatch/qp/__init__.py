"""A slice's quadratic program, and its solvers."""
