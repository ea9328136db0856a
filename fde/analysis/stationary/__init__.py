"""Populations whose age distribution keeps its shape, and the linear equations near them."""
