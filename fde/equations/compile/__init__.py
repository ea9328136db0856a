"""From the formulas of a `System` to machine code for the compiled steppers."""
