"""How precisely shares are computed: a search trades precision for speed when afar."""

from dataclasses import dataclass

import numpy as np

INVERTED = 1e-12  # the error in log odds that rounding leaves


@dataclass(frozen=True)
class Accuracy:
    """The precision of an evaluation of the shares, and of their inversion.

    ``tolerance`` bounds each market's root mean square error in the log odds, times
    ``1 - rho``. Unless ``exact``, it holds only on average over a stack of markets, and
    linear systems in a large market's Jacobian are solved roughly.
    """

    dtype: type[np.floating] = np.float64
    tolerance: float = INVERTED
    exact: bool = True

    @property
    def is_single(self) -> bool:
        """Whether the arithmetic is in single precision."""
        return self.dtype is np.float32


FULL = Accuracy()
