"""The public functions, one module for each kind of question."""
