"""A fit's summary, as text, HTML and LaTeX. Users' text is escaped in each."""

import html
import textwrap
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from .typesetting import html_fragment, html_row, latex_escape, text_lines

# The columns that hold labels, where the others hold numbers.
_FACT_LABELS = (0, 2)
_TABLE_LABELS = (0,)


def number(value: str | float) -> str:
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


def p_value_text(value: float) -> str:
    """Three decimals, and nothing for NaN."""
    if np.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _cell(column: str, value: float) -> str:
    """A number with the digits that its column calls for."""
    if column.startswith("P>"):
        return p_value_text(value)
    if column in ("ESS", "R-hat") and not np.isnan(value):
        return f"{value:.0f}" if column == "ESS" else f"{value:.3f}"
    if column in ("z", "t", "df") and abs(value) < 1e6:
        return f"{value:.2f}"
    return number(value)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """A table as rows of text, with the headings first and each row's label on its left."""
    head = [str(table.index.name or ""), *table.columns]
    body = [[str(label), *map(_cell, table.columns, values)] for label, *values in table.itertuples()]
    return [head, *body]


def _latex_tabular(rows: list[list[str]], layout: str, has_head: bool) -> list[str]:
    body = [" & ".join(map(latex_escape, cells)) + r" \\" for cells in rows]
    if has_head:
        body.insert(1, r"\hline")
    return [rf"\begin{{tabular}}{{{layout}}}", r"\hline", *body, r"\hline", r"\end{tabular}", "", r"\medskip"]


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
        """The facts that are not NaN, two to a row: name, value, name, value."""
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
        facts = self._fact_rows()
        tables = [_cells(table) for table in self.tables]
        facts_width = len(text_lines(facts, _FACT_LABELS)[0])
        table_widths = [len(text_lines(cells, _TABLE_LABELS)[0]) for cells in tables]
        width = max(78, facts_width, *table_widths)

        out = [self.title.center(width)]
        out += [line.center(width) for line in textwrap.wrap(self.formula, width)]
        out += ["=" * width, *text_lines(facts, _FACT_LABELS, width)]
        for cells in tables:
            head, *body = text_lines(cells, _TABLE_LABELS, width)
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
        out = [
            f"<p><strong>{html.escape(self.title)}</strong><br>",
            f"<code>{html.escape(self.formula)}</code></p>",
            "<table>",
            *[html_row(cells, _FACT_LABELS) for cells in self._fact_rows()],
            "</table>",
        ]
        for table in self.tables:
            head, *body = _cells(table)
            out += ["<table><thead>", html_row(head, _TABLE_LABELS, is_head=True), "</thead><tbody>"]
            out += [html_row(cells, _TABLE_LABELS) for cells in body]
            out.append("</tbody></table>")
        out += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return html_fragment(out)

    def as_latex(self) -> str:
        """The summary for a paper.

        Returns
        -------
        str
            LaTeX tables, in which names from the data are escaped.
        """
        title = latex_escape(self.title)
        formula = latex_escape(self.formula)
        out = [r"\begin{center}", rf"\textbf{{{title}}}", "", rf"\texttt{{{formula}}}", ""]
        out += _latex_tabular(self._fact_rows(), "lrlr", has_head=False)
        for table in self.tables:
            out += _latex_tabular(_cells(table), "l" + "r" * table.shape[1], has_head=True)
        out += [latex_escape(note) + "\n" for note in self.notes]
        out.append(r"\end{center}")
        return "\n".join(out)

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
