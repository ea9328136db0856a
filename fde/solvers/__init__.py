"""Numerical solvers for delay equations. Numbers only: nothing here imports sympy."""
