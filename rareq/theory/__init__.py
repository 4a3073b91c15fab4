"""Product form, the reversed network, and large deviations."""
