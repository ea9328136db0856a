"""The model files that ``fde new`` writes."""
