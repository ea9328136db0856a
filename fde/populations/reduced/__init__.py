"""The route ``method="reduced"``: derive the ODE or DDE system, and solve that."""
