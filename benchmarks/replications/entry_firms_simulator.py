"""Long tables of potential entrants, simulated with no code from skgames."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Firms:
    """A firm gets ``intercept + 0.5 m + 0.7 z + interaction * g(entrants)``.

    ``m`` describes the market and ``z`` the firm. A market has from one to ``most``
    potential entrants: each number is as likely as any other or, with ``mostly_small``,
    their logarithm is uniform. With ``n_regions``, 70% of the variance of ``m`` and
    half that of the market shock are common to a region.
    """

    most: int = 10
    n_markets: int = 2000
    selection: str = "random"  # the order of entry; or "profit"
    heterogeneity: float = 0.0
    link: str = "probit"
    interaction_by: str = "log"  # or "count"
    intercept: float = 0.5
    interaction: float = -0.7
    skewed: bool = False  # whether z is lognormal
    n_regions: int = 0
    mostly_small: bool = False

    @property
    def settings(self):
        """The keywords of EntryGameBounds that describe the true model."""
        return {
            "market": "market",
            "covariates": ["m", "z"],
            "interaction_by": self.interaction_by,
            "link": self.link,
            "heterogeneity": "estimate" if self.heterogeneity else 0.0,
            "cluster": "region" if self.n_regions else None,
        }

    @property
    def truth(self):
        values = {"intercept": self.intercept, "m": 0.5, "z": 0.7}
        values["interaction"] = self.interaction
        if self.heterogeneity:
            values["heterogeneity"] = self.heterogeneity
        return pd.Series(values)

    def sample(self, seed):
        """Return the table of firms, named "F0", "F1" and so on, and who entered."""
        rng = np.random.default_rng(seed)
        sizes = rng.integers(1, self.most + 1, self.n_markets)
        if self.mostly_small:
            sizes = np.floor((self.most + 1) ** rng.random(self.n_markets))
        names = rng.random((self.n_markets, self.most)).argsort(axis=1)
        market, firm = np.nonzero(names < sizes[:, None])
        z = rng.standard_normal(len(market))
        X = pd.DataFrame(
            {
                "market": market,
                "firm": pd.Categorical.from_codes(
                    firm, [f"F{k}" for k in range(self.most)]
                ),
                "region": market % max(self.n_regions, 1),
                "m": self._by_region(rng.standard_normal, 0.7, self.n_markets)[market],
                "z": (np.exp(0.75 * z) - 1.325) / 1.151 if self.skewed else z,
            }
        )
        return X, self.play(X, rng)

    def play(self, X, rng):
        """Find an equilibrium of each market, and check that nobody would deviate."""
        draw = rng.logistic if self.link == "logit" else rng.normal
        market = pd.factorize(X["market"], sort=True)[0]
        shock = self._by_region(draw, 0.5, market.max() + 1)
        alone = self.intercept + 0.5 * X["m"].to_numpy() + 0.7 * X["z"].to_numpy()
        alone += self.heterogeneity * shock[market] + draw(size=len(X))

        # Let the most profitable enter while they profit.
        rank = _rank_in_market(-alone, market)
        entered = alone + self._rivalry(rank) > 0
        n = np.bincount(market, entered)[market]

        # In a random order, the firms that would profit among n take the places that
        # those who would profit among n + 1 leave.
        if self.selection == "random":
            claim = 1.0 * (alone + self._rivalry(n) > 0)
            claim += alone + self._rivalry(n + 1) > 0
            entered = _rank_in_market(rng.random(len(X)) - claim, market) <= n

        assert ((alone + self._rivalry(n + ~entered) > 0) == entered).all()
        return pd.Series(entered.astype(int), X.index, name="entered")

    def _rivalry(self, n_entrants):
        n_entrants = np.maximum(n_entrants, 1)
        is_log = self.interaction_by == "log"
        return self.interaction * (np.log(n_entrants) if is_log else n_entrants - 1)

    def _by_region(self, draw, share, n_markets):
        own = draw(size=n_markets)
        if not self.n_regions:
            return own
        common = draw(size=self.n_regions)[np.arange(n_markets) % self.n_regions]
        return np.sqrt(share) * common + np.sqrt(1 - share) * own


def _rank_in_market(keys, market):
    return pd.Series(keys).groupby(market).rank(method="first").to_numpy()
