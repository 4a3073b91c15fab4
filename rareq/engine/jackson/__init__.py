"""Jackson networks of any size, at a cost per move that is constant, or grows with the logarithm of the nodes."""
