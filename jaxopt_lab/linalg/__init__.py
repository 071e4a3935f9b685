"""Factor, solve and inertia behind one interface, and the loops that they run on."""
