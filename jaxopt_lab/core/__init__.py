"""The flat problem, the optimality measure, the one driver and the one derivative rule."""
