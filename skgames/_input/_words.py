"""What the label of an action says: staying out, entry, or nothing."""

import re
from collections.abc import Sequence

from ._messages import fold

# Each pair is "staying out/entry".
_PAIRS = (
    "0/1, 0.0/1.0, false/true, f/t, no/yes, n/y, out/in, off/on, inactive/active, "
    "closed/open, absent/present, exit/enter, stay out/entry, exited/entered, "
    "stays out/enters, stayed out/entrant, unserved/served, not operating/operating, "
    "keep/replace, nein/ja, non/oui, falsch/wahr, faux/vrai, falso/verdadero"
)
_MEANINGS = {
    word: code
    for pair in _PAIRS.split(", ")
    for code, word in enumerate(pair.split("/"))
}
# These only spell a truth value, so two of them in a column are the same action.
_PLAIN = {"0", "1", "0.0", "1.0", "false", "true", "f", "t", "no", "yes", "n", "y"}

_NEGATION = re.compile(r"(did not|does not|never|none?|not?|nothing|without)\b[ -]?")
# The code that a survey or Stata's numlabel writes beside a label: "1. Yes", "Yes (1)".
_CODE_BEFORE = re.compile(r"^[\[(]?[-+]?\d+[\])]?[\s.:=_-]*(?=[^\W\d_])")
_CODE_AFTER = re.compile(r"(?<=[^\W\d_]) ?[\[(]\d+[\])]$")


def meaning(label: object) -> int | None:
    """Return 0 for a word for no, 1 for a word for yes, and otherwise None."""
    words = _words(label)
    if words in _MEANINGS:
        return _MEANINGS[words]
    negation = _NEGATION.match(words)
    if negation and _MEANINGS.get(words[negation.end() :]) == 1:
        return 0
    return None


def has_synonyms(labels: Sequence[object]) -> bool:
    """Tell whether two words, such as "exit" and "keep", would become one action."""
    spellings = {fold(label) for label in labels} - _PLAIN
    codes = [code for code in map(meaning, spellings) if code is not None]
    return len(set(codes)) < len(codes)


def likely_staying_out(labels: Sequence[object]) -> int | None:
    """Return the position of the one label whose words suggest staying out, if any.

    This is weaker than ``meaning``: it takes "No store" beside "Store", and "Dormant"
    beside "Active".
    """
    words = [_words(label) for label in labels]
    # Numbers and single letters are mere codes, and one can also "keep" a store open.
    is_word = [len(word) > 1 and word[0].isalpha() and word != "keep" for word in words]
    codes = [meaning(w) if ok else None for w, ok in zip(words, is_word, strict=True)]
    opposites = {prefix + word for word in words for prefix in ("un", "non", "in")}

    suggested = [
        position
        for position, word in enumerate(words)
        if codes[position] == 0 or _NEGATION.match(word) or word in opposites
    ]
    if not suggested and len(words) == 2 and codes.count(1) == 1:
        suggested = [1 - codes.index(1)]
    return suggested[0] if len(suggested) == 1 else None


def _words(label: object) -> str:
    """Return a label in lower case, without the number that codes it."""
    return _CODE_AFTER.sub("", _CODE_BEFORE.sub("", fold(label)))
