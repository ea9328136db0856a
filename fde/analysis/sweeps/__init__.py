"""One function at many points, on many cores."""
