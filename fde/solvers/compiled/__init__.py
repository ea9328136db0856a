"""The method of steps in machine code, for a right side that is given as a C function.

numba compiles the solver's functions once for each installation, and then they load from disk. They share
one `Workspace`, and reach the model and each other through pointers in it, so a new model compiles none of
them and a run compiles only those it needs.
"""

METHODS = ("dopri5", "dopri8", "radau9")  # the names in `steppers.STEPPERS`, without the import of numba
