"""Age-structured populations, and the three routes that solve them."""
