"""The card that a model, a fit or a cross-validation shows in a notebook's cell.

Every style is inline, since an untrusted notebook loses its style tags. Text inherits the page's colour, and rules and
tints are translucent, so one card suits light and dark themes.
"""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import count, quietly
from ..progress import silenced
from .typesetting import html_fragment

LONGEST_TEXT = 400  # characters of a formula, a name or a fact
LONGEST_WORD = 14  # of a table's label that is never broken across lines
MOST_WARNINGS = 5

_RULE = "1px solid rgba(128,128,128,0.4)"
_FRAME = f"max-width:620px;margin:4px 0;padding:10px 12px;border:{_RULE};border-radius:6px;line-height:1.45"
_FAINT = "opacity:0.75"
_CODE = "font-family:monospace;font-size:95%"
_TABLE = "width:100%;margin:0;border:none;border-collapse:collapse;table-layout:auto;font-size:92%;color:inherit"
_GOOD = "border-left:3px solid rgb(46,160,90);background-color:rgba(46,160,90,0.13)"
_BAD = "border-left:3px solid rgb(224,140,20);background-color:rgba(224,140,20,0.15)"


def figure(value: float, digits: int = 4) -> str:
    """A number with so many significant digits, and nothing for NaN."""
    if np.isnan(value):
        return ""
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    if value == 0:
        return "0"
    if 1e-4 <= abs(value) < 1e9:
        decimals = max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)
        return f"{value:,.{decimals}f}".replace("-", "−")
    return f"{value:.{digits - 1}e}".replace("-", "−")


@dataclass(frozen=True)
class CardTable:
    """Rows of text, each of which begins with its label. A row of one cell is a remark across the table."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Card:
    """What a card says, as plain text, in the order in which it is shown.

    Attributes
    ----------
    facts, statistics
        Values by name, above and below the tables. Empty ones are left out.
    assurances, warnings
        Sentences that stand out, in green and in amber.
    notes
        Sentences that are folded away until they are asked for.
    next_steps
        Calls to try.
    """

    title: str
    subtitle: str
    formula: str
    facts: Mapping[str, str]
    assurances: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Sequence[CardTable] = ()
    statistics: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    next_steps: Sequence[str] = ()

    def as_html(self) -> str:
        """An HTML fragment, in which all the text is escaped."""
        lines = [
            f'<div style="{_FRAME};overflow-wrap:break-word">',
            f'<div><strong style="font-size:115%">{_short(self.title)}</strong> ',
            f'<span style="{_FAINT};margin-left:4px">{_short(self.subtitle)}</span></div>',
            f'<div style="{_CODE};margin-top:2px">{_short(self.formula)}</div>',
            _pairs(self.facts),
            *[_callout(sentence, _GOOD) for sentence in self.assurances],
            *[_callout(sentence, _BAD) for sentence in self.warnings[:MOST_WARNINGS]],
            *[_table(table) for table in self.tables if table.rows],
            _pairs(self.statistics),
            _folded([*self.warnings[MOST_WARNINGS:], *self.notes]),
            _next_steps(self.next_steps),
            "</div>",
        ]
        return html_fragment([line for line in lines if line])


def card_html(build: Callable[[], Card]) -> str | None:
    """The HTML of the card that `build` makes, or None if it fails, whereupon a notebook shows the plain text."""
    try:
        with quietly(), silenced(), np.errstate(all="ignore"):
            return build().as_html()
    except Exception:  # looking at an object must never raise; its own methods say what is wrong
        return None


def _short(text: str) -> str:
    """Escaped text, cut if it is very long."""
    if len(text) > LONGEST_TEXT:
        text = text[:LONGEST_TEXT] + "…"
    return html.escape(text)


def _pairs(values: Mapping[str, str]) -> str:
    """Names with their values, which wrap between one pair and the next."""
    pairs = [
        f'<span style="display:inline-block;max-width:100%;margin-right:12px">'
        f'<span style="{_FAINT}">{_short(name)}</span> {_short(value)}</span>'
        for name, value in values.items()
        if value
    ]
    return f'<div style="margin-top:6px">{" ".join(pairs)}</div>' if pairs else ""


def _callout(sentence: str, style: str) -> str:
    return f'<div style="margin-top:6px;padding:4px 8px;{style}">{html.escape(sentence)}</div>'


def _row(cells: Sequence[str], width: int, is_head: bool) -> str:
    """Cells wrap at their spaces. A long name wraps anywhere, so that it leaves room for the numbers."""
    tag = "th" if is_head else "td"
    border = f"border:none;border-bottom:{_RULE}" if is_head else "border:none"
    label, *values = cells
    style = f"{border};padding:2px 0;text-align:left;max-width:none"
    if any(len(word) > LONGEST_WORD for word in label.split()):
        style += ";width:30%;word-break:break-all"
    if values:
        parts = [f'<{tag} style="{style}">{_short(label)}</{tag}>']
    else:
        parts = [f'<td colspan="{width}" style="{style};{_FAINT}">{_short(label)}</td>']
    style = f"{border};padding:2px 0 2px 8px;text-align:right;max-width:none"
    parts += [f'<{tag} style="{style}">{_short(value)}</{tag}>' for value in values]
    return f'<tr style="background:transparent;border:none">{"".join(parts)}</tr>'


def _table(table: CardTable) -> str:
    width = len(table.headings)
    head = _row(table.headings, width, is_head=True)
    body = "".join(_row(cells, width, is_head=False) for cells in table.rows)
    whole = f'<table style="{_TABLE}"><thead style="border:none">{head}</thead><tbody>{body}</tbody></table>'
    return f'<div style="margin-top:8px;overflow-x:auto">{whole}</div>'


def _folded(notes: Sequence[str]) -> str:
    if not notes:
        return ""
    body = "".join(f'<div style="margin:4px 0 0 14px">{html.escape(note)}</div>' for note in notes)
    heading = f'<summary style="cursor:pointer;{_FAINT}">{count(len(notes), "note")}</summary>'
    return f'<details style="margin-top:6px">{heading}{body}</details>'


def _next_steps(calls: Sequence[str]) -> str:
    style = f"display:inline-block;margin-right:8px;{_CODE}"
    shown = " ".join(f'<span style="{style}">{html.escape(call)}</span>' for call in calls)
    label = f'<span style="{_FAINT};margin-right:4px">Next</span>'
    return f'<div style="margin-top:8px;padding-top:6px;border-top:{_RULE}">{label} {shown}</div>'
