"""A fit's summary, as text, HTML and LaTeX. Users' text is escaped in each."""

import html
import textwrap
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def number(value: Any) -> str:
    """Five significant digits or so, and nothing for NaN."""
    if isinstance(value, str | bool | np.bool_):
        return str(value)
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if np.isnan(value):
        return ""
    if np.isinf(value):
        return "unbounded"
    if value != 0 and not 1e-3 <= abs(value) < 1e9:
        return f"{value:.3e}"
    return f"{value:.4f}" if abs(value) < 1e3 else f"{value:.2f}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def cell(column: str, value: Any) -> str:
        if column.startswith("P>") and not np.isnan(value):
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        if column in ("ESS", "R-hat") and not np.isnan(value):
            return f"{value:.0f}" if column == "ESS" else f"{value:.3f}"
        return f"{value:.2f}" if column in ("z", "t", "df") and abs(value) < 1e6 else number(value)

    body = [[str(row[0]), *map(cell, table.columns, row[1:])] for row in table.itertuples()]
    return [[str(table.index.name or ""), *table.columns], *body]


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary()` returns. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    facts
        The statistics at the top.
    tables
        The estimates, as data frames.
    notes
        Warnings from the fit.
    """

    title: str
    formula: str
    facts: dict[str, Any]
    tables: list[pd.DataFrame]
    notes: list[str]

    def _fact_rows(self) -> list[list[str]]:
        pairs = [[f"{name}:", number(value)] for name, value in self.facts.items() if number(value)]
        half = (len(pairs) + 1) // 2
        return [left + right for left, right in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])]

    def as_text(self) -> str:
        """The summary for a terminal or a log.

        Returns
        -------
        str
            The text that `print` shows.
        """

        def lines(rows: list[list[str]], left: tuple[int, ...], width: int = 0) -> list[str]:
            sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
            spare = max(width - sum(sizes) - 3 * (len(sizes) - 1), 0)
            right = [k for k in range(len(sizes)) if k not in left]
            for turn in range(spare):
                sizes[right[turn % len(right)]] += 1
            pad = [str.ljust if k in left else str.rjust for k in range(len(sizes))]
            return ["   ".join(p(c, s) for p, c, s in zip(pad, row, sizes, strict=True)) for row in rows]

        blocks = [(self._fact_rows(), (0, 2)), *[(_cells(table), (0,)) for table in self.tables]]
        width = max(78, *[len(lines(*block)[0]) for block in blocks])
        out = [self.title.center(width), *[line.center(width) for line in textwrap.wrap(self.formula, width)]]
        out += ["=" * width, *lines(*blocks[0], width)]
        for block in blocks[1:]:
            head, *body = lines(*block, width)
            out += ["=" * width, head, "-" * width, *body]
        out.append("=" * width)
        for note in self.notes:
            out += textwrap.wrap(note, width, initial_indent="* ", subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in out)

    def as_html(self) -> str:
        """The summary for a web page.

        Returns
        -------
        str
            An HTML fragment, in which names from the data are escaped.
        """

        def row(cells: list[str], heads: Any, left: tuple[int, ...]) -> str:
            tags = ["th" if k in heads else "td" for k in range(len(cells))]
            sides = ["left" if k in left else "right" for k in range(len(cells))]
            parts = zip(tags, sides, map(html.escape, cells), strict=True)
            return "<tr>" + "".join(f'<{t} style="text-align:{s}">{c}</{t}>' for t, s, c in parts) + "</tr>"

        # The class names keep MathJax from reading a user's $ as mathematics.
        out = ['<div class="tex2jax_ignore mathjax_ignore">', f"<p><strong>{html.escape(self.title)}</strong><br>"]
        out += [f"<code>{html.escape(self.formula)}</code></p>", "<table>"]
        out += [*[row(cells, (0, 2), (0, 2)) for cells in self._fact_rows()], "</table>"]
        for table in self.tables:
            head, *body = _cells(table)
            out += ["<table><thead>", row(head, range(len(head)), (0,)), "</thead><tbody>"]
            out += [*[row(cells, (0,), (0,)) for cells in body], "</tbody></table>"]
        out += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "\n".join([*out, "</div>"]).replace("$", "<span>$</span>")

    def as_latex(self) -> str:
        """The summary for a paper.

        Returns
        -------
        str
            LaTeX tables, in which names from the data are escaped.
        """

        def escape(text: str) -> str:
            return "".join(_LATEX.get(char, char) for char in text)

        def tabular(rows: list[list[str]], layout: str, head: bool) -> list[str]:
            body = [" & ".join(map(escape, cells)) + r" \\" for cells in rows]
            body[1:1] = [r"\hline"] * head
            return [rf"\begin{{tabular}}{{{layout}}}", r"\hline", *body, r"\hline", r"\end{tabular}", "", r"\medskip"]

        out = [r"\begin{center}", rf"\textbf{{{escape(self.title)}}}", "", rf"\texttt{{{escape(self.formula)}}}", ""]
        out += tabular(self._fact_rows(), "lrlr", False)
        for table in self.tables:
            out += tabular(_cells(table), "l" + "r" * table.shape[1], True)
        return "\n".join([*out, *[escape(note) + "\n" for note in self.notes], r"\end{center}"])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def estimate_table(table: pd.DataFrame, title: str, level: float) -> pd.DataFrame:
    """A table from `tidy` under statsmodels' headings, without the columns that are empty."""
    tail = (1 - level) / 2
    headings = {"estimate": "coef", "std_error": "std err", "statistic": "z", "p_value": "P>|z|"}
    headings |= {"conf_low": f"[{tail:.4g}", "conf_high": f"{1 - tail:.4g}]"}
    if "df" in table:
        headings |= {"statistic": "t", "p_value": "P>|t|"}
    out = table.set_index("term").rename(columns=headings).rename_axis(title)
    return out.loc[:, out.notna().to_numpy().any(axis=0)] if len(out) else out
