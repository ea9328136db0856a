"""Equilibria as the zeros of a function: the contract, the search, and equations that meet it."""
