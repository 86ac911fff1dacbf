"""A table of models side by side, as text, HTML and LaTeX."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

from .typesetting import html_fragment, latex_escape, text_lines

NARROWEST_NOTES = 60  # characters


class Cell(NamedTuple):
    """A number or some words, with any stars and the standard error that goes beneath."""

    value: str = ""
    stars: int = 0
    error: str = ""
    is_number: bool = True


class Block(NamedTuple):
    """Rows under one heading, which may be empty. Each has a label, and a cell for each model."""

    heading: str
    rows: list[tuple[str, list[Cell]]]

    def lines(self) -> list[tuple[str, list[Cell]]]:
        """The rows as they are printed, with the errors in parentheses on lines of their own."""
        lines = []
        for label, cells in self.rows:
            lines.append((label, cells))
            if any(cell.error for cell in cells):
                lines.append(("", [Cell(f"({cell.error})" if cell.error else "") for cell in cells]))
        return lines


def _latex_cell(cell: Cell) -> str:
    if not cell.value or not cell.is_number:
        return latex_escape(cell.value)
    mantissa, _, exponent = cell.value.strip("()").partition("e")
    number = mantissa.replace(",", "{,}") + (rf" \times 10^{{{int(exponent)}}}" if exponent else "")
    if cell.value.startswith("("):
        number = f"({number})"
    return f"${number}$" + (rf"\rlap{{$^{{{'*' * cell.stars}}}$}}" if cell.stars else "")


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """What `summaries()` returns. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    models
        The heading of each column.
    blocks
        The estimates, any impacts, and the statistics of the fits.
    notes
        What stands beneath the table.
    """

    models: list[str]
    blocks: list[Block]
    notes: list[str]

    def as_text(self) -> str:
        """The table for a terminal or a log.

        Returns
        -------
        str
            The text that `print` shows.
        """
        room = max(cell.stars for block in self.blocks for _, cells in block.rows for cell in cells)

        def padded(cell: Cell) -> str:
            """Last digits stand above each other, with stars and closing parentheses beyond them."""
            overhang = cell.is_number and cell.value.endswith(")")
            return cell.value + ("*" * cell.stars).ljust(max(room, 1) - overhang)

        rows = [["", *[padded(Cell(name, is_number=False)) for name in self.models]]]
        rules = {0: "=", 1: "-"}
        for block in self.blocks:
            rules[len(rows)] = "-"
            indent = "  " if block.heading else ""
            if block.heading:
                rows.append([block.heading, *[""] * len(self.models)])
            rows += [[indent + label, *map(padded, cells)] for label, cells in block.lines()]
        lines = text_lines([[" ".join(cell.splitlines()) for cell in row] for row in rows], (0,))
        width = len(lines[0])
        out = []
        for number, line in enumerate(lines):
            out += [rules[number] * width, line.rstrip()] if number in rules else [line.rstrip()]
        out.append("=" * width)
        for note in self.notes:
            out += textwrap.wrap(note, max(width, NARROWEST_NOTES), subsequent_indent="  ")
        return "\n".join(out)

    def as_html(self) -> str:
        """The table for a web page.

        Returns
        -------
        str
            An HTML fragment, in which names from the data are escaped.
        """
        plain = "background:none;padding:0.1em 1em;"
        rule = "border-top:1px solid;"

        def row(label: str, cells: list[Cell], style: str, tag: str = "td") -> str:
            parts = [f'<th style="{plain}text-align:left;font-weight:normal">{label}</th>']
            for cell in cells:
                stars = f'<sup style="display:inline-block;width:0">{"*" * cell.stars}</sup>' if cell.stars else ""
                parts.append(f'<{tag} style="{plain}text-align:center">{html.escape(cell.value)}{stars}</{tag}>')
            return f'<tr style="background:none;{style}">{"".join(parts)}</tr>'

        out = ['<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid">']
        out.append(f"<thead>{row('', [Cell(name) for name in self.models], '', 'th')}</thead>")
        for block in self.blocks:
            lines = [(html.escape(label), cells) for label, cells in block.lines()]
            if block.heading:
                lines = [("&emsp;" + label, cells) for label, cells in lines]
                lines.insert(0, (f"<em>{html.escape(block.heading)}</em>", [Cell()] * len(self.models)))
            rows = [row(label, cells, "" if number else rule) for number, (label, cells) in enumerate(lines)]
            out += ["<tbody>", *rows, "</tbody>"]
        out.append("</table>")
        out += [f'<p style="font-size:smaller;margin:0.3em 0">{html.escape(note)}</p>' for note in self.notes]
        return html_fragment(out)

    def as_latex(self) -> str:
        """The table for a paper. It needs no package, and may go inside a `table` environment.

        Returns
        -------
        str
            A `tabular` and its notes, in which names from the data are escaped.
        """

        def row(cells: list[str]) -> str:
            return " & ".join(cells) + r" \\"

        layout = "l" + r"c@{\hspace{2em}}" * len(self.models)
        out = [r"\begin{center}", rf"\begin{{tabular}}{{{layout}}}", r"\hline\hline"]
        out.append(row(["", *map(latex_escape, self.models)]))
        for block in self.blocks:
            out.append(r"\hline")
            indent = r"\quad " if block.heading else ""
            if block.heading:
                out.append(row([rf"\emph{{{latex_escape(block.heading)}}}", *[""] * len(self.models)]))
            out += [row([indent + latex_escape(label), *map(_latex_cell, cells)]) for label, cells in block.lines()]
        out += [r"\hline\hline", r"\end{tabular}", "", r"\smallskip", r"\begin{minipage}{0.9\linewidth}\footnotesize"]
        out += [latex_escape(note) + r"\par" for note in self.notes]
        return "\n".join([*out, r"\end{minipage}", r"\end{center}"])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
