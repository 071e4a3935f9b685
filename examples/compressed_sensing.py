"""Recover a sparse signal from fewer measurements than unknowns, by a linear program."""

import numpy as np

import jaxopt_lab as jl

LENGTH, MEASUREMENTS, SPIKES = 128, 48, 8


def basis_pursuit(sensing, readings):
    """The signal of least ℓ1 norm that explains the readings, found in two signed parts."""
    ones = np.ones(2 * sensing.shape[1])
    solution = jl.solve_qp(None, ones, A=np.hstack([sensing, -sensing]), b=readings, lower=0)
    positive, negative = np.split(np.asarray(solution.x), 2)
    return positive - negative, solution


def main():
    rng = np.random.default_rng(0)
    signal = np.zeros(LENGTH)
    signal[rng.choice(LENGTH, SPIKES, replace=False)] = rng.normal(size=SPIKES)
    sensing = rng.normal(size=(MEASUREMENTS, LENGTH))
    readings = sensing @ signal

    recovered, solution = basis_pursuit(sensing, readings)
    least_squares = np.linalg.lstsq(sensing, readings, rcond=None)[0]
    print(f"{SPIKES} spikes in {LENGTH} samples, seen through {MEASUREMENTS} measurements")
    for name, estimate in (("ℓ1", recovered), ("ℓ2", least_squares)):
        print(f"least {name} norm: largest error {np.abs(estimate - signal).max():.1e}")
    return solution, signal, recovered, least_squares


if __name__ == "__main__":
    main()
