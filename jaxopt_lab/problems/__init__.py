"""Standard test functions with their known answers."""
