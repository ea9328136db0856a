"""The characteristic roots that decide whether an equilibrium is stable."""
