"""Many weighted copies of a Markov model, tilted by a guide that changes with time."""
