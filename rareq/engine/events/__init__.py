"""The event-driven loop, for models whose times are not all exponential or whose customers have deadlines."""
