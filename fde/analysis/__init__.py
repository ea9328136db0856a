"""Long-run questions: equilibria, stability, stable populations, policy, sweeps and fits."""
