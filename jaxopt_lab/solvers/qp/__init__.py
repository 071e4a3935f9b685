"""Solvers for quadratic and linear programs, passed to `solve_qp` as `solver=`."""
