"""Tables, model files and results on disk."""
