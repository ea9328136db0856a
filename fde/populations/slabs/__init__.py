"""Cohorts followed through adaptive slabs of time, for models whose only axis is age."""
