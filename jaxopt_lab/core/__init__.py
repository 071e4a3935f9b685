"""The flat problem, the solver's interface, the one driver and the one certificate."""
