"""Integrals over the past as added states: exact reductions to ODEs and discrete delays."""
