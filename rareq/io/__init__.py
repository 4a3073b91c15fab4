"""Model files, and conversions from and to other tools."""
