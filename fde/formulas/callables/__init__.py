"""Python functions as formulas: traced into an expression where they can be, and sampled otherwise."""
