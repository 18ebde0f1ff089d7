"""Tables of results as text, HTML and LaTeX. Users' names always stay text."""

import html
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # after a line break, LaTeX would read an optional argument
        "]": "{]}",
        "*": "{*}",
        "†": r"\dag{}",
        "\n": " ",
    }
)
_SYMBOLS = re.compile(r"-?\binf\b|-(?=\d)")  # what a number needs mathematics for


class Rendered(ABC):
    """A table that prints as text and shows as HTML, between facts and notes."""

    title: str
    notes: list[str]

    def to_text(self) -> str:
        """Return the table as plain text.

        Returns
        -------
        str
            What ``print`` shows.
        """
        # Pad the cells: names to the left, numbers to the right.
        rows = self._rows() + self._foot()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        header, *body = (
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        )

        # The rules span the table and the facts, and the notes are wrapped to them.
        label_width = max((len(label) for label, _ in self._facts()), default=0)
        facts = [f"{label:<{label_width}}  {value}" for label, value in self._facts()]
        width = min(max(map(len, [header, *facts])), max(len(header), 88))
        notes = [
            textwrap.fill(note, max(width, 60), subsequent_indent="  ")
            for note in self.notes
        ]
        heavy = "=" * width
        light = "-" * width

        head = [self.title, heavy, *facts, light] if facts else [self.title, heavy]
        n_foot = len(self._foot())
        if n_foot:
            body.insert(-n_foot, light)
        lines = [*head, header, light, *body, heavy, *notes]
        return "\n".join(line.rstrip() for line in lines)

    def to_html(self) -> str:
        """Return the table as an HTML fragment.

        Returns
        -------
        str
            What a notebook shows. Names are escaped.
        """

        def row(cells: Sequence[str], tag: str, align: str) -> str:
            first, *rest = map(html.escape, cells)
            return (
                f'<tr><th style="text-align:left">{first}</th>'
                + "".join(
                    f'<{tag} style="text-align:{align}">{c}</{tag}>' for c in rest
                )
                + "</tr>"
            )

        header, *body = self._rows() + self._foot()
        facts = [row(fact, "td", "left") for fact in self._facts()]
        if facts:
            facts = ['<table class="dataframe"><tbody>', *facts, "</tbody></table>"]
        return "\n".join(
            [
                f"<div><p><strong>{html.escape(self.title)}</strong></p>",
                *facts,
                '<table class="dataframe">',
                f"<thead>{row(header, 'th', 'right')}</thead><tbody>",
                *(row(cells, "td", "right") for cells in body),
                "</tbody></table>",
                *(f"<p>{html.escape(note)}</p>" for note in self.notes),
                "</div>",
            ]
        )

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _facts(self) -> list[tuple[str, str]]:
        """Return the labels and values that stand above the table."""
        return []

    @abstractmethod
    def _rows(self) -> list[list[str]]:
        """Return the header and the body as text, with the names first."""

    def _foot(self) -> list[list[str]]:
        """Return the rows that stand beneath the body, under a rule of their own."""
        return []

    def _latex(self, top: str, middle: str, bottom: str) -> str:
        """Return a ``table`` with these rules."""
        header, *body = self._rows()
        rows = [_latex_row(cells, 1) for cells in body]
        foot = self._foot()
        if foot:
            rows += [middle, *(_latex_row(cells, 1) for cells in foot)]
        lines = [
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            *(top, _latex_row(header), middle, *rows, bottom),
            r"\end{tabular}\par\smallskip",
        ]
        facts = self._facts()
        if facts:
            lines += [
                r"\begin{tabular}{lp{0.55\linewidth}}",
                *map(_latex_row, facts),
                r"\end{tabular}\par\smallskip",
            ]
        lines += [rf"{{\footnotesize {n.translate(_LATEX)}\par}}" for n in self.notes]
        caption = rf"\caption{{{self.title.translate(_LATEX)}}}"
        return "\n".join(
            [r"\begin{table}", r"\centering", caption, *lines, r"\end{table}"]
        )


def format_value(value: object, digits: int = 4) -> str:
    """Write a number with ``digits`` decimals, or an exponent if they would hide it."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        readable = value == 0 or 10.0 ** -min(digits, 3) <= abs(float(value)) < 1e7
        style = f".{digits}f" if readable else f".{max(digits - 1, 0)}e"
        return format(value + 0.0, style)
    return str(value)


def _latex_row(cells: Sequence[str], n_labels: int | None = None) -> str:
    """Escape a row, whose cells after the first ``n_labels`` are numbers."""
    cells = [cell.translate(_LATEX) for cell in cells]
    labels = cells[:n_labels]
    numbers = [
        _SYMBOLS.sub(r"$\g<0>$", cell).replace("inf$", r"\infty$")
        for cell in cells[len(labels) :]
    ]
    return " & ".join(labels + numbers) + r" \\"
