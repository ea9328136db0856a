"""From the formulas of a `Renewal` to the collocation stepper."""
