"""Front doors: validate, flatten, choose a solver, run, attach the derivative."""
