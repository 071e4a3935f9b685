"""Methods for quadratic and linear programs."""
