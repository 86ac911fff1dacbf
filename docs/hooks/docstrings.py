"""Turn signatures and numpydoc docstrings into Markdown."""

import inspect
import re
import textwrap

SECTION_TITLE = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)
ENTRY = re.compile(r"^(\S.*)((?:\n(?: .*|$))*)", re.MULTILINE)
LISTS_OF_NAMES = ("Parameters", "Attributes")
LISTS_OF_TYPES = ("Returns", "Yields", "Raises", "Warns")
LINE_LENGTH = 80


def sections(value):
    """The docstring's sections by title. The text before the first has an empty title."""
    parts = ["", *SECTION_TITLE.split(inspect.getdoc(value) or "")]
    return {title: text.strip("\n") for title, text in zip(parts[::2], parts[1::2], strict=True)}


def first_paragraph(value):
    """The docstring's opening, on one line."""
    return " ".join(sections(value)[""].split("\n\n")[0].split())


def entries(section):
    """A section's descriptions, each under the line that names what it describes."""
    return {heading: textwrap.dedent(text).strip() for heading, text in ENTRY.findall(section)}


def documented_names(value):
    """The names that the docstring lists as parameters or as attributes."""
    headings = [heading for title in LISTS_OF_NAMES for heading in entries(sections(value).get(title, ""))]
    return {name for heading in headings for name in _names(heading)}


def _names(heading):
    return heading.partition(" : ")[0].split(", ")


def definition(term, text):
    """One item of a definition list."""
    return f"{term}\n:   {textwrap.indent(text, '    ').lstrip()}"


def section_markdown(title, text, hidden_parameter=None):
    """The body of a section. A function that serves as a method has its first parameter hidden."""
    if title == "Examples":
        paragraphs = text.split("\n\n")
        return "\n\n".join(f"```pycon\n{one}\n```" if ">>>" in one else one for one in paragraphs)
    if title in LISTS_OF_TYPES:
        return "\n\n".join(definition(f"`{kind}`", about) for kind, about in entries(text).items())
    if title not in LISTS_OF_NAMES:
        return text
    items = []
    for heading, about in entries(text).items():
        if names := [f"`{name}`" for name in _names(heading) if name != hidden_parameter]:
            items.append(definition(", ".join(names), about))
    return "\n\n".join(items)


def signature_markdown(name, parameters):
    """The call with its defaults. Annotations are left out, because they name types that are not public."""
    written = []
    has_star = False
    for parameter in parameters:
        if parameter.name.startswith("_"):
            continue
        if parameter.kind == parameter.KEYWORD_ONLY and not has_star:
            written.append("*")
        has_star |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        plain = str(parameter.replace(annotation=parameter.empty))
        written.append(re.sub(r"=<.*>$", "=...", plain).replace("'", '"'))
    call = f"{name}({', '.join(written)})"
    if len(call) > LINE_LENGTH:
        lines = textwrap.wrap(", ".join(written), LINE_LENGTH, initial_indent="    ", subsequent_indent="    ")
        call = "\n".join([f"{name}(", *lines, ")"])
    return f"```python\n{call}\n```"
