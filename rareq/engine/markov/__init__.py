"""The embedded chain of any Markov model, tilted and split by an importance function."""
