"""Many weighted copies of a Jackson or modulated network, tilted by a guide that changes with time."""
