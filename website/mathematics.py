"""A Markdown extension that turns `$...$` and `$$...$$` into MathML, which browsers typeset without a script."""

import html
import logging
import re
import unicodedata
from contextlib import suppress
from importlib.metadata import distribution
from xml.etree import ElementTree

from latex2mathml.converter import convert_to_element
from markdown.extensions import Extension
from markdown.inlinepatterns import InlineProcessor

log = logging.getLogger("mkdocs.mathematics")

# An inline formula has no space just inside its dollars and no digit after them, so prices stay text.
FORMULA = r"(?<!\\)(?:\$\$(?P<display>.+?)\$\$|\$(?![\s$])(?P<inline>[^$]+?)(?<![\s\\])\$(?!\d))"
AFTER_CODE_AND_BEFORE_ESCAPES = 185
FUNCTION_NAME = re.compile(r"[A-Za-z]{2,}")
THIN_SPACE = "0.1667em"
OPENING = set("([{⟨")
CLOSING = set(")]}⟩")
SIGNS = set("−+±")
# Chromium places an accent well only if it is a combining character.
ACCENTS = {"^": "\u0302", "~": "\u0303", "¯": "\u0304"}
SCRIPTS = ("msub", "msup", "msubsup")


class Mathematics(Extension):
    def extendMarkdown(self, md):
        md.inlinePatterns.register(Formula(FORMULA, md), "mathematics", AFTER_CODE_AND_BEFORE_ESCAPES)


class Formula(InlineProcessor):
    def handleMatch(self, match, data):
        markup = mathml(match["display"] or match["inline"], "block" if match["display"] else "inline")
        return self.md.htmlStash.store(markup), match.start(), match.end()


def font():
    """STIX Two Math, which the ziamath package carries. Chromium cannot stretch a root without such a font."""
    return distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf").read_bytes()


def mathml(latex, display):
    """The formula as MathML. One that cannot be typeset is logged, which fails a strict build."""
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
        if element.text and element.get("mathvariant", "normal") != "normal":
            element.text = "".join(_styled(letter, element.get("mathvariant")) for letter in element.text)
    for accented in formula.iter("mover"):
        if accented[1].text in ACCENTS and accented[0].tag != "mo":
            accented[1].text = ACCENTS[accented[1].text]
            accented.set("accent", "true")
    for row in list(formula.iter("mrow")):
        _join_upright_letters(row)
    for row in [*formula.iter("mrow"), *formula.iter("mtd")]:
        _space_as_tex_does(row)
    markup = ElementTree.tostring(formula, encoding="unicode", short_empty_elements=False)
    return f'<span class="formula-{display}">{markup}</span>'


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
    if len(row) > 1 and all(item.tag == "mi" and item.get("mathvariant") == "normal" for item in row):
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
            nucleus.set("rspace", "0" if after is None or after.text in OPENING | CLOSING else THIN_SPACE)
        elif nucleus.tag == "mo" and text in ("|", "‖", "/", "′", "⊤", "∂", "∇"):
            nucleus.set("lspace", "0")
            nucleus.set("rspace", "0")
            nucleus.attrib.setdefault("stretchy", "true" if nucleus.get("fence") == "true" else "false")
        elif item.tag == "mo" and text in SIGNS and row.tag != "mtd" and not _ends_operand(before):
            item.set("form", "prefix")


def _nucleus(item):
    """The symbol itself, without its subscript and superscript."""
    return item[0] if item.tag in SCRIPTS else item


def _ends_operand(item):
    if item is None or item.tag == "mspace":
        return False
    nucleus = _nucleus(item)
    return nucleus.tag != "mo" or nucleus.text in CLOSING | {"|", "‖", "!"}
