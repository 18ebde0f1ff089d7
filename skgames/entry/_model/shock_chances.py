"""The chance that a player's own shock makes a payoff positive."""

from typing import NamedTuple

import numpy as np
from scipy import special

_LARGEST_EXPONENT = 700.0  # the exponential of more would overflow


class Chances(NamedTuple):
    """``F(v)``, ``1 - F(v)`` and the density ``f(v)``, each exact in both tails."""

    enter: np.ndarray
    stay_out: np.ndarray
    density: np.ndarray


def shock_chances(link: str, payoffs: np.ndarray) -> Chances:
    """Return the chances at ``payoffs``, with one costly function call or two."""
    if link == "logit":
        odds_against = np.exp(np.minimum(-payoffs, _LARGEST_EXPONENT))
        enter = 1 / (1 + odds_against)
        stay_out = odds_against * enter
        return Chances(enter, stay_out, enter * stay_out)

    # The smaller tail keeps its digits, and the larger is its complement.
    tail = special.ndtr(-abs(payoffs))
    positive = payoffs > 0
    density = np.exp(-0.5 * payoffs**2) / np.sqrt(2 * np.pi)
    return Chances(abs(positive - tail), abs(~positive - tail), density)
