"""Networks, events, distributions, and their validation."""
