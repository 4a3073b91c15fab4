"""Jackson networks of any size, at a cost per move that grows with the logarithm of the nodes."""
