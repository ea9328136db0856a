"""Equations written as on paper: systems, renewal equations and their reduction."""
