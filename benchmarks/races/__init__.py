"""The parts of `speed.py`. Each module has `rows()`, which measures rareq and a peer in turn, on one core each."""
