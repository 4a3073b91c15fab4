"""Chunks, seeds, workers, stopping, statistics and progress."""
