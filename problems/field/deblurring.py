"""Restore a blurred and noisy micrograph, by minimising a weighted misfit plus a smoothed total variation.

    sum (blur * image - counts)^2 / (2 counts) + weight sum sqrt(|grad image|^2 + smoothing^2)

The image is in photons a pixel and wraps round at its edges. The blur is a Gaussian, applied by FFT, so the Hessian is
never sparse, but its products are cheap.
"""

import jax.numpy as jnp
import numpy as np

BACKGROUND = 100.0  # photons a pixel


class Deblurring:
    def __init__(self, n=128, blur=2.0, weight=0.01, smoothing=10.0, seed=0):
        self.weight, self.smoothing = weight, smoothing
        rng = np.random.default_rng(seed)
        rows, columns = np.indices((n, n))
        self.truth = np.full((n, n), BACKGROUND)
        for row, column in rng.uniform(0, n, (1 + n**2 // 800, 2)):  # fluorescent cells
            self.truth += rng.uniform(100, 600) * (np.hypot(rows - row, columns - column) < rng.uniform(3, 12))
        squared_frequencies = np.fft.fftfreq(n)[:, None] ** 2 + np.fft.rfftfreq(n) ** 2
        self.transfer = np.exp(-2 * (np.pi * blur) ** 2 * squared_frequencies)
        self.counts = rng.poisson(np.fft.irfft2(self.transfer * np.fft.rfft2(self.truth), (n, n))).astype(float)
        self.start = self.counts

    def objective(self, image):
        blurred = jnp.fft.irfft2(self.transfer * jnp.fft.rfft2(image), image.shape)
        down, right = jnp.roll(image, -1, 0) - image, jnp.roll(image, -1, 1) - image
        variation = jnp.sqrt(down**2 + right**2 + self.smoothing**2)
        return jnp.sum((blurred - self.counts) ** 2 / (2 * self.counts) + self.weight * variation)


def build(n=128, blur=2.0, weight=0.01, smoothing=10.0, seed=0):
    """n x n simulated pixels. `blur` is a standard deviation in pixels, and `smoothing` is in photons."""
    model = Deblurring(n, blur, weight, smoothing, seed)
    return model.objective, model.start
