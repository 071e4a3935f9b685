"""Solvers for smooth problems without general constraints."""
