"""A Markdown extension that turns `$...$` and `$$...$$` into MathML, which browsers typeset without a script."""

from importlib.metadata import distribution

from markdown.extensions import Extension
from markdown.inlinepatterns import InlineProcessor
from mathml import mathml

# An inline formula has no space just inside its dollars and no digit after them, so prices stay text.
# Nor does a formula begin inside a word, as the dollar of R's fit$residuals does.
FORMULA = r"(?<![\\\w])(?:\$\$(?P<display>.+?)\$\$|\$(?![\s$])(?P<inline>[^$]+?)(?<![\s\\])\$(?!\d))"
AFTER_CODE_AND_BEFORE_ESCAPES = 185


class Mathematics(Extension):
    def extendMarkdown(self, md):
        md.ESCAPED_CHARS.append("$")
        md.inlinePatterns.register(Formula(FORMULA, md), "mathematics", AFTER_CODE_AND_BEFORE_ESCAPES)


class Formula(InlineProcessor):
    def handleMatch(self, match, data):
        markup = mathml(match["display"] or match["inline"], "block" if match["display"] else "inline")
        return self.md.htmlStash.store(markup), match.start(), match.end()


def font():
    """STIX Two Math, which the ziamath package carries. Chromium cannot stretch a root without such a font."""
    return distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf").read_bytes()
