"""Convert a LaTeX formula to MathML, and mend what Chromium would set differently from TeX."""

import html
import logging
import re
import unicodedata
from contextlib import suppress
from xml.etree import ElementTree

from latex2mathml.converter import convert_to_element

log = logging.getLogger("mkdocs.mathematics")

FUNCTION_NAME = re.compile(r"[A-Za-z]{2,}")
GREEK_CAPITAL = re.compile(r"[Α-Ω]")
THIN_SPACE = "0.1667em"
CLOSING = set(")]}⟩")
UNSPACED = set("|‖/′⊤∂∇.…⋯")
SIGNS = set("−+±")
# The converter writes accents as the full-sized characters of a keyboard.
ACCENTS = {"^": "ˆ", "~": "˜", "¯": "¯"}
OPERATORS = {"~": "∼", "*": "∗", ";": ";", ":": ":"}
SCRIPTS = ("msub", "msup", "msubsup")


def mathml(latex, display):
    """The formula as MathML. One that cannot be typeset is logged, which fails a strict build."""
    if latex.count("{") - latex.count(r"\{") != latex.count("}") - latex.count(r"\}"):
        log.warning("The formula %s has unbalanced braces.", latex)
    try:
        # The converter knows the environment "aligned" only by another name.
        formula = convert_to_element(latex.strip().replace("{aligned}", "{align*}"), display=display)
    except Exception as error:  # The converter's errors have no common base.
        log.warning("The formula %s cannot be read: %r", latex, error)
        return f"<code>{html.escape(latex)}</code>"
    for element in formula.iter():
        # The converter leaves character references in the text, and passes on a command that it does not know.
        element.text = element.text and html.unescape(element.text)
        if re.match(r"\\[A-Za-z]|&$", element.text or ""):
            log.warning("The formula %s has the unknown command %s.", latex, element.text)
    for accented in formula.iter("mover"):
        _mend_accent(accented)
    for symbol in formula.iter():
        _mend_symbol(symbol)
    for row in list(formula.iter("mrow")):
        _join_upright_letters(row)
    for row in [*formula.iter("mrow"), *formula.iter("mtd")]:
        _space_as_tex_does(row)
    for scripted in formula.iter():
        if scripted.tag in SCRIPTS:
            _tighten(scripted[1:])
    markup = ElementTree.tostring(formula, encoding="unicode", short_empty_elements=False)
    return f'<span class="formula-{display}">{markup}</span>'


def _mend_accent(accented):
    base, accent = accented
    if accent.text in ACCENTS and base.tag != "mo":
        accent.text = ACCENTS[accent.text]
        accent.set("stretchy", "true" if len(base) > 1 else "false")
        accented.set("accent", "true")


def _mend_symbol(symbol):
    """Give a symbol the shape that it has in TeX."""
    text = symbol.text or ""
    variant = symbol.get("mathvariant", "normal")
    if text and variant != "normal":
        symbol.text = "".join(_styled(letter, variant) for letter in text)
    elif GREEK_CAPITAL.fullmatch(text):
        symbol.set("mathvariant", "normal")
    elif text in OPERATORS and symbol.tag != "mtext":
        symbol.tag = "mo"
        symbol.text = OPERATORS[text]
    elif text in ("′", "″"):
        symbol.set("class", "prime")


def _tighten(scripts):
    """Remove the space around the operators in subscripts and superscripts."""
    for script in scripts:
        for operator in script.iter("mo"):
            operator.set("lspace", "0")
            operator.set("rspace", "0")


def _styled(letter, variant):
    """The letter in bold, script or the like. Chromium ignores MathML's attribute for that, but Unicode has them."""
    style = variant.upper().replace("BOLD-", "BOLD ")
    name = re.sub(r"LATIN |GREEK |LETTER ", "", unicodedata.name(letter, ""))
    for candidate in (f"MATHEMATICAL {style} {name}", f"{style} {name}"):
        with suppress(KeyError):
            return unicodedata.lookup(candidate)
    return letter


def _join_upright_letters(row):
    """Make one name of a word that the converter has split into upright letters."""
    if len(row) > 1 and all(item.get("mathvariant") == "normal" and (item.text or "").isascii() for item in row):
        word = "".join(item.text for item in row)
        row.clear()
        row.tag = "mi"
        row.text = word


def _space_as_tex_does(row):
    """Mend the spacing where MathML's rules differ from TeX's: around function names, signs, bars and slashes."""
    items = list(row)
    for before, item, after in zip([None, *items], items, [*items[1:], None], strict=False):
        nucleus = _nucleus(item)
        text = nucleus.text or ""
        if nucleus.tag in ("mi", "mo") and FUNCTION_NAME.fullmatch(text) and len(items) > 1:
            nucleus.tag = "mo"
            nucleus.set("lspace", THIN_SPACE if _ends_operand(before) else "0")
            nucleus.set("rspace", "0" if _needs_no_space(after) else THIN_SPACE)
        elif nucleus.tag == "mo" and text in UNSPACED:
            nucleus.set("lspace", "0")
            nucleus.set("rspace", "0")
            nucleus.attrib.setdefault("stretchy", "true" if nucleus.get("fence") == "true" else "false")
        elif item.tag == "mo" and text in SIGNS and row.tag != "mtd" and not _ends_operand(before):
            item.set("form", "prefix")


def _nucleus(item):
    """The symbol itself, without its subscript and superscript."""
    return item[0] if item.tag in SCRIPTS else item


def _needs_no_space(following):
    """Whether a function's name may touch this item: a bracket, or an operator that brings its own space."""
    if following is None or following.tag == "mspace":
        return True
    return following.tag == "mo" and following.text not in ("|", "‖") and not (following.text or "").isalpha()


def _ends_operand(item):
    if item is None or item.tag == "mspace":
        return False
    nucleus = _nucleus(item)
    return nucleus.tag != "mo" or nucleus.text in CLOSING | {"|", "‖", "!", "…", "⋯"}
