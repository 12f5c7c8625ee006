"""A linear-phase low-pass filter of 31 taps with the least worst-case error, on a grid of 20,000 frequencies.

The Parks-McClellan algorithm in SciPy checks the answer. Unlike it, the model takes any further convex
constraint: here, a limit on the overshoot of the step response.
"""

import cvxpy as cp
import numpy as np
from scipy.signal import remez

import volcut  # noqa: F401  (importing it registers the solver)

HALF, PASS, STOP, STOP_WEIGHT, OVERSHOOT = 15, 0.10, 0.16, 10.0, 0.04  # frequencies in cycles per sample
passband, stopband = np.linspace(0, PASS, 5_000), np.linspace(STOP, 0.5, 15_000)


def gain(frequencies):
    """The matrix that takes the taps to the gain. It holds for taps that are symmetric about the middle one."""
    return np.cos(2 * np.pi * np.outer(frequencies, np.arange(-HALF, HALF + 1)))


half = cp.Variable(HALF + 1)
taps = half[np.abs(np.arange(-HALF, HALF + 1))]
error = cp.maximum(cp.norm_inf(gain(passband) @ taps - 1), STOP_WEIGHT * cp.norm_inf(gain(stopband) @ taps))

free = cp.Problem(cp.Minimize(error))
free.solve(solver="VOLCUT")
print(f"error {free.value:.5f}; the step response peaks at {taps.value.cumsum().max():.3f}")
reference = remez(2 * HALF + 1, [0, PASS, STOP, 0.5], [1, 0], weight=[1, STOP_WEIGHT], grid_density=256)
assert free.status == "optimal" and np.allclose(taps.value, reference, atol=1e-5)

damped = cp.Problem(cp.Minimize(error), [cp.cumsum(taps) <= 1 + OVERSHOOT])
damped.solve(solver="VOLCUT")
print(f"error {damped.value:.5f}; the step response peaks at {taps.value.cumsum().max():.3f}")
assert damped.status == "optimal" and damped.value > free.value and taps.value.cumsum().max() < 1 + OVERSHOOT + 1e-6
