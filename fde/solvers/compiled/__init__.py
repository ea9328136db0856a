"""The method of steps in machine code, for a right side that is given as a C function.

The kernels are compiled by numba once for each installation and then load from disk. They share one
`Workspace`, and reach the model and each other through function pointers in it, so a new model compiles
none of them and a run compiles only those it needs.
"""

METHODS = ("dopri5", "dopri8", "radau9")
