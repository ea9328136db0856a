"""Equilibria and their stability as parameters vary."""
