"""The demographer's questions: stable populations, reproduction and migration policy."""
