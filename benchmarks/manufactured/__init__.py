"""Random problems with known solutions. `python -m benchmarks.manufactured` runs them."""
