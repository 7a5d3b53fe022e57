"""Tables and plots from a result."""
