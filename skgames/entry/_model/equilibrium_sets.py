"""Events about the equilibria of a binary game, as sums of products.

A player enters in a context if its shock exceeds minus its payoff there. So the
probability that it enters in some contexts and stays out in others is a difference
of two values of the shock's distribution function: a *factor*. Shocks are
independent, so a product of one factor for each player, a *term*, is the
probability of a rectangle (Koh, Lemma 2). Each event is a signed sum of terms.
The tables built here depend on the kind of game alone, never on the parameters.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy import sparse

from .game import context_steps, list_contexts, list_outcomes

Factor = tuple[tuple[int, ...], tuple[int, ...]]  # contexts entered, and stayed out of
Term = tuple[Factor, ...]

# The most terms that a table may have, which limits the players of a sharp set.
MAX_TERMS = 10_000


@dataclass(frozen=True)
class EventTable:
    """Events as ``combine @ products``, where ``terms`` lists each product's factors.

    ``terms`` has shape (n_players, n_terms). A factor is the chance that a player
    enters in all contexts of its row of ``enters`` and in none of ``stays_out``.
    These rows number the contexts of all players in turn, and are padded with the
    two numbers that follow: a payoff of inf, and one of -inf.
    """

    enters: np.ndarray
    stays_out: np.ndarray
    terms: np.ndarray
    combine: sparse.csr_array
    collect: sparse.csr_array  # sums over the entries of ``terms``, by factor


@cache
def singleton_table(
    n_players: int, anonymous: bool, sign: int, dominance: bool
) -> EventTable:
    """Tabulate "y is an equilibrium" for each y, then "y is dominant" if asked."""
    contexts = list_contexts(n_players, 2, anonymous)
    outcomes = list_outcomes(n_players, 2).tolist()
    everywhere = tuple(range(contexts.max() + 1))
    events = [
        [(1, tuple(_acts(action, (k,)) for action, k in zip(y, faced, strict=True)))]
        for y, faced in zip(outcomes, contexts.T.tolist(), strict=True)
    ]
    if dominance:
        events += [[(1, tuple(_acts(a, everywhere) for a in y))] for y in outcomes]
    return _tabulate(events, n_players, anonymous, sign)


def can_list_equilibria(n_players: int, anonymous: bool, sign: int) -> bool:
    """Tell whether ``equilibrium_table`` stays within its size limit."""
    if anonymous and sign < 0:
        return n_players <= 6
    if n_players > (5 if anonymous else 3):
        return False
    return len(_list_rules(n_players, anonymous, sign)) ** n_players <= MAX_TERMS


@cache
def equilibrium_table(
    n_players: int, anonymous: bool, sign: int
) -> tuple[EventTable, np.ndarray]:
    """Tabulate "the set of pure equilibria is E" for each E that can occur.

    Also returns the sets, as a mask of shape (n_events, n_outcomes).
    """
    if anonymous and sign < 0:
        listed = _sets_by_number_of_entrants(n_players)
    else:
        listed = _sets_by_enumeration(n_players, anonymous, sign)

    # An event collects the signed terms that share a set of equilibria.
    events: dict[tuple[int, ...], list[tuple[int, Term]]] = {}
    for equilibria, weight, term in listed:
        events.setdefault(equilibria, []).append((weight, term))
    members = np.zeros((len(events), 2**n_players), dtype=bool)
    for row, equilibria in zip(members, events, strict=True):
        row[list(equilibria)] = True
    return _tabulate(events.values(), n_players, anonymous, sign), members


def _sets_by_number_of_entrants(
    n_players: int,
) -> Iterator[tuple[tuple[int, ...], int, Term]]:
    """List the equilibrium sets when payoffs fall in the number of rivals.

    All equilibria then have the same number n of entrants. A player is *out* if it
    would not enter beside n - 1 rivals, *in* if it would enter beside n, and else
    *marginal*. The equilibria fill the places left by those in with marginal players.
    """
    outcomes = list_outcomes(n_players, 2)

    # Nobody enters, or everybody does: either is then the only equilibrium.
    everybody = len(outcomes) - 1
    yield (0,), 1, (_acts(0, (0,)),) * n_players
    yield (everybody,), 1, (_acts(1, (n_players - 1,)),) * n_players

    for n in range(1, n_players):
        out = _acts(0, (n - 1,))
        marginal = ((n - 1,), (n,))
        sure = _acts(1, (n,))
        block = np.flatnonzero(outcomes.sum(axis=1) == n)

        # An equilibrium is unique if the others are all out, or the entrants are all
        # in. The third term takes off what the first two count twice.
        for number in block.tolist():
            for weight, entrant, other in (
                (1, _acts(1, (n - 1,)), out),
                (1, sure, _acts(0, (n,))),
                (-1, sure, out),
            ):
                term = tuple(entrant if a else other for a in outcomes[number])
                yield (number,), weight, term

        # There are several if the marginal players outnumber the places left. An
        # outcome's number is the bit mask of its entrants.
        for term in product((out, marginal, sure), repeat=n_players):
            if term.count(sure) < n < n_players - term.count(out):
                must = sum(1 << i for i, kind in enumerate(term) if kind == sure)
                never = sum(1 << i for i, kind in enumerate(term) if kind == out)
                fits = (block & must == must) & (block & never == 0)
                yield tuple(block[fits].tolist()), 1, term


def _sets_by_enumeration(
    n_players: int, anonymous: bool, sign: int
) -> Iterator[tuple[tuple[int, ...], int, Term]]:
    """List the equilibria of every combination of best-response rules."""
    rules = _list_rules(n_players, anonymous, sign)
    contexts = list_contexts(n_players, 2, anonymous)
    # Whether, under each rule, each player's action in each outcome is its best.
    best = rules[:, contexts] == list_outcomes(n_players, 2).T
    factors = [
        (tuple(np.flatnonzero(rule).tolist()), tuple(np.flatnonzero(1 - rule).tolist()))
        for rule in rules
    ]
    players = np.arange(n_players)
    for chosen in product(range(len(rules)), repeat=n_players):
        equilibria = np.flatnonzero(best[list(chosen), players].all(axis=0))
        yield tuple(equilibria.tolist()), 1, tuple(factors[rule] for rule in chosen)


def _list_rules(n_players: int, anonymous: bool, sign: int) -> np.ndarray:
    """Return the maps from context to action that some shock can make optimal."""
    rules = list_outcomes(n_players if anonymous else 2 ** (n_players - 1), 2)
    for fewer, more in context_steps(n_players, anonymous):
        rules = rules[sign * (rules[:, more] - rules[:, fewer]) >= 0]
    return rules


def _acts(action: int, contexts: tuple[int, ...]) -> Factor:
    """Return the factor of a player that takes ``action`` in all of ``contexts``."""
    return (contexts, ()) if action else ((), contexts)


def _tabulate(
    events: Iterable[list[tuple[int, Term]]], n_players: int, anonymous: bool, sign: int
) -> EventTable:
    """Turn events, each a list of signed terms, into arrays."""
    # Number the distinct pairs of player and factor, in order of appearance.
    factors: dict[tuple[int, Factor], int] = {}
    terms = []
    rows = []
    weights = []
    for row, event in enumerate(events):
        for weight, term in event:
            terms.append([factors.setdefault(f, len(factors)) for f in enumerate(term)])
            rows.append(row)
            weights.append(float(weight))
    n_contexts = n_players if anonymous else 2 ** (n_players - 1)

    def side(which: int, decisive_is_last: bool) -> np.ndarray:
        """List each factor's contexts of entry (0) or of staying out (1)."""
        lists = [[i * n_contexts + k for k in factor[which]] for i, factor in factors]
        if anonymous and sign:  # payoffs are ordered, so one context decides
            lists = [ks[-1:] if decisive_is_last else ks[:1] for ks in lists]
        width = max(map(len, lists))
        padding = n_players * n_contexts + which
        return np.array([ks + [padding] * (width - len(ks)) for ks in lists])

    by_player = np.array(terms).T.copy()
    entries = np.arange(by_player.size)
    return EventTable(
        enters=side(0, decisive_is_last=sign < 0),
        stays_out=side(1, decisive_is_last=sign > 0),
        terms=by_player,
        combine=sparse.csr_array((weights, (rows, np.arange(len(rows))))),
        collect=sparse.csr_array((np.ones(len(entries)), (by_player.ravel(), entries))),
    )
