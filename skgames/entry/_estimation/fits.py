"""The two ways to fit one game to one sample, each run at most once."""

from .._data.sample import Sample
from .._data.specification import Specification
from .._model.blocks import has_blocks
from .._model.inequalities import Sharp
from .._model.model import choose_system
from .cell_fit import CellFit, fit_cells
from .market_fit import MarketFit, fit_markets
from .search import Search

NEEDS_BLOCKS = (
    "two actions, inequalities='sharp', and payoffs that depend on the rivals only "
    "through their number, with a known sign: at most 6 substitutes or 5 complements"
)


class Fits:
    """Runs the fit by market or the fit over cells when asked, and keeps it.

    The estimate needs one of them, and a confidence set of another method may later
    need the other. ``has_blocks`` says that the game has a likelihood by market.
    """

    def __init__(
        self,
        specification: Specification,
        sample: Sample,
        inequalities: str | int,
        search: Search,
    ) -> None:
        self.specification = specification
        self.sample = sample
        self.inequalities = inequalities
        self.search = search
        self._market_fit: MarketFit | None = None
        self._cell_fit: CellFit | None = None

        game = specification.game(specification.terms.representative(sample.covariates))
        system, _ = choose_system(game, inequalities)
        self.has_blocks = has_blocks(game) and isinstance(system, Sharp)

    def by_market(self) -> MarketFit:
        """Return the fit by market."""
        if self._market_fit is None:
            self._market_fit = fit_markets(self.specification, self.sample, self.search)
        return self._market_fit

    def over_cells(self) -> CellFit:
        """Return the fit over cells, with continuous covariates cut at the median."""
        if self._cell_fit is None:
            self._cell_fit = fit_cells(
                self.specification,
                self.sample.in_cells(),
                self.inequalities,
                self.search,
            )
        return self._cell_fit

    def identifies_point(self) -> bool:
        """Tell whether there is a likelihood by market, and it identifies a point."""
        return self.has_blocks and self.by_market().is_identified
