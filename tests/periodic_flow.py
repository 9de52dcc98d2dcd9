"""Two-phase flow in a periodic square of pixels, by Fourier modes and Heun's method with an integrating factor."""

import functools

import numpy as np
from numpy.fft import fft2, ifft2

EPSILON, MOBILITY = 1.5, 0.5
MATERIAL = f"-epsilon {EPSILON} -mobility {MOBILITY}"
STEP = 1 / 16


@functools.cache
def frames(side, viscosity, density=0.0, first=45.0, count=11, interval=1.5):
    """c, u and v of a quench at time 0, with the axes (frames, fields, rows, columns). Row 0 is the top."""
    waves = 2 * np.pi * np.array(np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    squares = (waves**2).sum(axis=0)
    inverse = np.divide(1, squares, np.zeros((side, side)), where=squares > 0)
    rates = [MOBILITY * EPSILON**2 * squares**2, *[viscosity / (density or np.inf) * squares] * 2]
    decay = np.exp(-STEP * np.array(rates))

    def solenoidal(modes):
        return modes - waves * inverse * (waves * modes).sum(axis=0)

    def velocity_and_rates(state):
        c = ifft2(state[0]).real
        force = solenoidal(fft2(ifft2(EPSILON**2 * squares * state[0]).real * ifft2(1j * waves * state[0]).real))
        velocity = ifft2(state[1:] if density else force * inverse / viscosity).real
        rates = np.zeros_like(state)
        rates[0] = -MOBILITY * squares * fft2(c**3 - c) - 1j * (waves * fft2(c * velocity)).sum(axis=0)
        if density:
            rates[1:] = force / density - solenoidal(1j * (waves * fft2(velocity[:, None] * velocity)).sum(axis=1))
        return velocity, rates

    state, found = np.zeros((3, side, side), complex), []
    state[0] = fft2(0.3 * np.random.default_rng(5).normal(size=(side, side))) * (squares < 1)
    for span in [first, *[interval] * (count - 1)]:
        for _ in range(round(span / STEP)):
            slope = velocity_and_rates(state)[1]
            state = (
                decay * (state + STEP / 2 * slope) + STEP / 2 * velocity_and_rates(decay * (state + STEP * slope))[1]
            )
        found.append([ifft2(state[0]).real, *velocity_and_rates(state)[0]])
    return np.array(found)[..., ::-1, :]


def pixel_centres(side):
    return np.stack(np.meshgrid(np.arange(side), np.arange(side)[::-1]), axis=-1) + 0.5


def noisy(values, deviation):
    return values + np.random.default_rng(0).normal(0, deviation, values.shape)
