"""The normal distribution beyond a limit, finite however far out the limit lies.

For a standard normal ε given that ε > -a, and a uniform u:

    mean     = ratio = φ(a) / Φ(a)
    variance = 1 - ratio (ratio + a)
    draw     = -Φ⁻¹(u Φ(a))

Clipped to its limits, index + σε has mean index + shortfall(lower - index) - shortfall(index - upper), where ε is
now unrestricted and shortfall(σz) = σ (z Φ(z) + φ(z)).
"""

import numpy as np
from scipy import special

from hdfe_models.core.types import Floats


def mills(a: Floats) -> Floats:
    """φ(a) / Φ(a): the mean of a standard normal that exceeds -a."""
    return np.sqrt(2 / np.pi) / special.erfcx(-a / np.sqrt(2))


def slope_and_curvature(a: Floats) -> tuple[Floats, Floats]:
    """The first derivative of log Φ(a), and minus the second. One less the second is the tail's variance."""
    ratio = mills(a)
    return ratio, np.clip(ratio * (ratio + a), 0, 1)


def draw_beyond(a: Floats, uniforms: Floats) -> Floats:
    """A standard normal given that it exceeds -a."""
    draws = -special.ndtri(uniforms * special.ndtr(a))
    far = a < -20
    if far.any():
        draws[far] = -special.ndtri_exp(np.log(uniforms[far]) + special.log_ndtr(a[far]))
    return draws


def clipped_mean(index: Floats, sigma: float, lower: Floats, upper: Floats) -> Floats:
    """The mean of a normal outcome once it is censored at the limits."""

    def shortfall(gap: Floats) -> Floats:
        z = np.clip(gap / sigma, -50, None)
        return sigma * (z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    return index + shortfall(lower - index) - shortfall(index - upper)
