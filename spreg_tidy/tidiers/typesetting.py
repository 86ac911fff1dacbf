"""Rows of text as aligned lines, HTML and LaTeX. Users' text stays text in each."""

import html
import unicodedata
from collections.abc import Container

_GAP = "   "  # between columns of text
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
_LATEX |= {"\n": " ", "\r": " ", "\t": " ", '"': "{''}", "`": "{`}", "−": "$-$", "×": r"$\times$", "±": r"$\pm$"}
_LATEX |= {"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "≈": r"$\approx$", "√": r"$\surd$", "∞": r"$\infty$"}
_LATEX |= {"«": "``", "»": "{''}", "µ": r"$\mu$"}
_GREEK_CAPITALS = ("GAMMA", "DELTA", "THETA", "LAMDA", "XI", "PI", "SIGMA", "UPSILON", "PHI", "PSI", "OMEGA")


def text_lines(rows: list[list[str]], labels: Container[int], width: int = 0) -> list[str]:
    """Rows in aligned columns: the `labels` flush left, and the others flush right and widened to fill `width`."""
    sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
    spare = max(width - sum(sizes) - len(_GAP) * (len(sizes) - 1), 0)
    flush_right = [k for k in range(len(sizes)) if k not in labels]
    for turn in range(spare):
        sizes[flush_right[turn % len(flush_right)]] += 1
    lines = []
    for row in rows:
        cells = [cell.ljust(sizes[k]) if k in labels else cell.rjust(sizes[k]) for k, cell in enumerate(row)]
        lines.append(_GAP.join(cells))
    return lines


def html_row(cells: list[str], labels: Container[int], is_head: bool = False) -> str:
    """One table row, in which the `labels` are headings and flush left."""
    parts = []
    for k, cell in enumerate(cells):
        tag = "th" if is_head or k in labels else "td"
        side = "left" if k in labels else "right"
        parts.append(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>')
    return "<tr>" + "".join(parts) + "</tr>"


def html_fragment(lines: list[str]) -> str:
    """The lines in an element whose class names keep MathJax from reading a user's $ as mathematics."""
    whole = "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *lines, "</div>"])
    return whole.replace("$", "<span>$</span>")


def _latex_character(character: str) -> str:
    """pdfLaTeX knows accented Latin letters, but Greek ones and subscripts only as mathematics."""
    if character.isascii() or character in _LATEX:
        return _LATEX.get(character, character)
    *kind, letter = unicodedata.name(character, "?").split()
    command = letter.replace("LAMDA", "LAMBDA")
    if kind == ["GREEK", "SMALL", "LETTER"]:
        return "o" if letter == "OMICRON" else f"$\\{command.lower()}$"
    if kind == ["GREEK", "CAPITAL", "LETTER"] and letter in _GREEK_CAPITALS:
        return f"$\\{command.capitalize()}$"
    if kind in (["SUBSCRIPT"], ["SUPERSCRIPT"]) and character.isdigit():
        return f"${'_' if kind == ['SUBSCRIPT'] else '^'}{unicodedata.digit(character)}$"
    return character


def latex_escape(text: str) -> str:
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
