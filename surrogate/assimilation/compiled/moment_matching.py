"""``assimilation/moment_matching.py`` for one reading, with the further derivatives that the reverse mode needs."""

import math

from surrogate.assimilation.compiled.cache import subroutine
from surrogate.assimilation.compiled.lanes import Array
from surrogate.statespace.readings import LEAST_CURVATURE

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
FAR_TAIL = -8.0


@subroutine
def match_moments(
    miss: float, total: float, side: float, mixture: Array, slopes: Array
) -> tuple[float, float, float]:
    """The log-probability L of a reading, and the equivalent innovation and its variance V.

    Args:
        miss: The number that was read, less the forecast's mean μ.
        total: S, the forecast's variance plus that of the Gaussian error.
        mixture: (component, 3), for a reading that has no ``side``.
        slopes: Receives the derivatives of L′ in μ and in S, and then those of 1 / V. A Gaussian obeys the
            heat equation, so derivatives in S follow from those in μ.
    """
    if side != 0:
        level, first, second, third, fourth = _censored(miss, side / math.sqrt(total))
    else:
        level, first, second, third, fourth = _mixed(miss, total, mixture)
    curvature, slopes[0], slopes[1] = -second, second, third / 2 + first * second
    slopes[2], slopes[3] = -third, -(fourth / 2 + second * second + first * third)
    if curvature < LEAST_CURVATURE / total:
        curvature, slopes[2], slopes[3] = LEAST_CURVATURE / total, 0.0, -LEAST_CURVATURE / (total * total)
    return level, first / curvature, 1 / curvature


@subroutine
def _censored(miss: float, rate: float) -> tuple[float, float, float, float, float]:
    """log Φ(z) with z = -rate · miss, and its first four derivatives in μ."""
    z = -rate * miss
    log_density = -z * z / 2 - LOG_ROOT_TWO_PI
    if z > FAR_TAIL:
        level = math.log(math.erfc(-z / math.sqrt(2.0)) / 2)
        hazard = math.exp(log_density - level)
        beyond = z + hazard
    else:
        beyond = 0.0
        for depth in range(24, 0, -1):  # Laplace's continued fraction for Mills' ratio.
            beyond = depth / (beyond - z)
        hazard = beyond - z
        level = log_density - math.log(hazard)
    product, square = hazard * beyond, rate * rate
    third = product * (beyond + hazard) - hazard
    fourth = 2 * product * (1 - product) - (beyond + hazard) * third
    return level, hazard * rate, -product * square, third * square * rate, fourth * square * square


@subroutine
def _mixed(miss: float, total: float, mixture: Array) -> tuple[float, float, float, float, float]:
    """The same for a mixture. Its moments are taken about the leading component's slope, which keeps digits."""
    top, centre = -math.inf, 0.0
    for c in range(len(mixture)):
        term, slope = _component(miss + mixture[c, 0], total + mixture[c, 1])
        if term + mixture[c, 2] > top:
            top, centre = term + mixture[c, 2], slope
    mass = m1 = m2 = m3 = m4 = 0.0
    for c in range(len(mixture)):
        term, slope = _component(miss + mixture[c, 0], total + mixture[c, 1])
        share, u, bend = math.exp(term + mixture[c, 2] - top), slope - centre, -1 / (total + mixture[c, 1])
        mass, m1, m2 = mass + share, m1 + share * u, m2 + share * (u * u + bend)
        m3 += share * u * (u * u + 3 * bend)
        m4 += share * (u * u * (u * u + 6 * bend) + 3 * bend * bend)
    m1, m2, m3, m4 = m1 / mass, m2 / mass, m3 / mass, m4 / mass
    second = m2 - m1 * m1
    fourth = m4 - 4 * m3 * m1 - 3 * m2 * m2 + 6 * m1 * m1 * (m2 + second)
    return top + math.log(mass), centre + m1, second, m3 - m1 * (m2 + 2 * second), fourth


@subroutine
def _component(distance: float, variance: float) -> tuple[float, float]:
    return -(distance * distance / variance + math.log(variance)) / 2 - LOG_ROOT_TWO_PI, distance / variance
