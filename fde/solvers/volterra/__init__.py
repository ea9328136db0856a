"""A method of steps for renewal equations, by piecewise polynomial collocation."""
