"""The numerical tools that every other package shares. Numbers only: nothing here knows of a model."""
