"""Thirty-two paths of a small Markov model at once, stepped without branches in the vector units."""
