"""Fit overlapping pseudo-Voigt bands and a sloping background to a Raman spectrum. Solve it with `--least-squares`.

    counts(s) = background(s) + sum over bands of height (mix / (1 + 4 d^2) + (1 - mix) exp(-4 ln 2 d^2))
    d = (s - centre) / width

The shift s, the centres and the full widths are in 1 / cm, and the heights in counts. The background is a quadratic.
Each misfit is divided by its Poisson noise. The unknowns are four for each band, then the background's three.
"""

import jax
import jax.numpy as jnp
import numpy as np

LOWEST_SHIFT, BAND_SPACING, CHANNELS_PER_BAND = 200.0, 50.0, 200  # 1 / cm, 1 / cm and 1


class Spectrum:
    def __init__(self, bands=30, seed=0):
        rng = np.random.default_rng(seed)
        self.shifts = LOWEST_SHIFT + np.linspace(0, BAND_SPACING * (bands + 1), CHANNELS_PER_BAND * bands)
        centres = LOWEST_SHIFT + BAND_SPACING * (np.arange(1, bands + 1) + rng.uniform(-0.25, 0.25, bands))
        heights, widths = 10 ** rng.uniform(3.3, 4.5, bands), rng.uniform(10, 30, bands)
        self.truth = np.concatenate([centres, heights, widths, rng.uniform(0.2, 0.8, bands), [900.0, -0.3, 2e-4]])
        with jax.enable_x64(True):
            self.counts = rng.poisson(np.asarray(jax.jit(self.expected_counts)(self.truth))).astype(float)
        picked = centres + rng.uniform(-3, 3, bands)  # as if by eye
        floor = self.counts.min()
        above_floor = np.interp(picked, self.shifts, self.counts) - floor
        self.start = np.concatenate([picked, above_floor, np.full(bands, 18.0), np.full(bands, 0.5), [floor, 0, 0]])

    def expected_counts(self, x):
        (centre, height, width, mix), background = x[:-3].reshape(4, -1), x[-3:]
        squared = 4 * ((self.shifts[:, None] - centre) / width) ** 2
        shapes = mix / (1 + squared) + (1 - mix) * jnp.exp(-np.log(2) * squared)
        return shapes @ height + background[0] + self.shifts * (background[1] + self.shifts * background[2])

    def residual(self, x):
        return (self.expected_counts(x) - self.counts) / np.sqrt(self.counts)


def build(bands=30, seed=0):
    """The data are simulated, with 200 channels for each band."""
    model = Spectrum(bands, seed)
    return model.residual, model.start
