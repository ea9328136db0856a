"""Estimates of a model's parameters from data."""
