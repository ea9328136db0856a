"""Models with durations or both partners' ages, on lattices with one step for time and every axis.

Each lattice takes a symmetric, positive and conservative step of second order. With the model's breaks on
its nodes the error runs in even powers of the step, so a few coarse lattices extrapolate to a high order.
"""
