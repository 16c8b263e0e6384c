"""Branch and bound on input and hidden ranges."""
