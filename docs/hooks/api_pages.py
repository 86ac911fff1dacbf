"""The API reference: an index by topic, a page for each public object, and a page for each method."""

import inspect
import posixpath
import re

import docstrings
from api_objects import TOPICS, is_property, members, method_names, public_objects

INDEX = "api.md"
INDEX_MARK = "<!-- The site's build puts the index here. -->"
CODE_BLOCK_OR_NAME = re.compile(r"```.*?```|\[`[^`]*`\]|`([^`]+)`", re.DOTALL)
BAR_OUTSIDE_CODE = re.compile(r"\|(?=[^`]*(?:`[^`]*`[^`]*)*$)")


class Reference:
    """The pages' Markdown by address, and their place in the navigation."""

    def __init__(self):
        self._objects = public_objects()
        # An object with two names is described under its own.
        aliases_first = sorted(self._objects, key=lambda one: one.name == one.value.__name__)
        self._described = {one.value: one for one in aliases_first}
        # A single letter in a docstring is a matrix, and not the predictor of that name.
        classes = [one for one in self._objects if inspect.isclass(one.value) and len(one.name) > 1]
        self._class_addresses = {one.name: _address(one) for one in classes}
        self.files = {}
        topics = {topic: [] for topic in TOPICS}
        for one in self._objects:
            topics[one.topic].append({one.name: self._add_pages(one)})
        self.navigation = [{topic: pages} for topic, pages in topics.items() if pages]

    def with_index(self, markdown):
        """Put a table for each topic in place of the mark."""
        blocks = []
        for topic in TOPICS:
            rows = {_link(one.label, _address(one), INDEX): self._about(one) for one in self._in_topic(topic)}
            if rows:
                blocks += [f"## {topic}", _table("Name", rows)]
        return markdown.replace(INDEX_MARK, "\n\n".join(blocks))

    def _in_topic(self, topic):
        return [one for one in self._objects if one.topic == topic]

    def _about(self, one):
        described = self._described[one.value]
        if described is one:
            return docstrings.first_paragraph(one.value)
        return f"Another name for `{described.name}`."

    def _add_pages(self, one):
        """Write an object's pages, and return their entry in the navigation."""
        address = _address(one)
        heading = [f"# {one.label}", f"`from {one.module} import {one.name}`"]
        if self._described[one.value] is not one:
            self._add(address, [*heading, self._about(one)])
            return address
        if not inspect.isclass(one.value):
            self._add(address, [*heading, _signature(one.name, one.value), *_sections(docstrings.sections(one.value))])
            return address
        own = [name for name in method_names(one.value) if self._owner(one, name) is one]
        linked = set(own) - docstrings.documented_names(one.value)
        self._add(address, [*heading, *self._class_blocks(one)], {name: _address(one, name) for name in linked})
        for name in own:
            self._add(_address(one, name), _method_blocks(one, name))
        return [{one.name: address}, *[{name: _address(one, name)} for name in own]] if own else address

    def _add(self, address, blocks, method_addresses=None):
        """Store a page, with a link wherever it names another public class or one of these methods."""
        targets = self._class_addresses | (method_addresses or {})

        def linked(match):
            target = targets.get(match[1], address)
            return match[0] if target == address else _link(match[1], target, address)

        self.files[address] = CODE_BLOCK_OR_NAME.sub(linked, "\n\n".join(blocks))

    def _class_blocks(self, one):
        cls = one.value
        sections = docstrings.sections(cls)
        # A class that documents no parameters is one that the package makes for you, or one that takes none.
        if "Parameters" in sections:
            yield _signature(one.name, cls)
        yield sections.pop("")
        if bases := self._public_bases(cls):
            yield f"It is a subclass of {' and '.join(f'`{base}`' for base in bases)}."
        listed = docstrings.section_markdown("Attributes", sections.pop("Attributes", ""))
        yield from _sections(sections)
        rows = {}
        for name in method_names(cls):
            link = _link(name, _address(self._owner(one, name), name), _address(one))
            rows[link] = docstrings.first_paragraph(getattr(cls, name))
        if rows:
            yield from ["## Methods", _table("Method", rows)]
        attributes = _attributes(cls)
        if listed or attributes:
            yield from ["## Attributes", listed, _table("Attribute", attributes) if attributes else ""]

    def _public_bases(self, cls):
        """The names of the nearest ancestors that are public or built into Python."""
        known = [base for base in cls.__mro__[1:-1] if base in self._described or base.__module__ == "builtins"]
        return [base.__name__ for base in known if not any(base in other.__mro__[1:] for other in known)]

    def _owner(self, one, name):
        """The most general public class that has this very method. The method's page belongs to that class."""
        method = inspect.getattr_static(one.value, name)
        for base in reversed(one.value.__mro__):
            if base in self._described and inspect.getattr_static(base, name, None) is method:
                return self._described[base]
        return one


def _address(one, method=None):
    return f"api/{one.label}.{method}.md" if method else f"api/{one.label}.md"


def _link(name, address, page):
    return f"[`{name}`]({posixpath.relpath(address, posixpath.dirname(page) or '.')})"


def _table(heading, rows):
    lines = [f"| {name} | {BAR_OUTSIDE_CODE.sub('&#124;', about)} |" for name, about in rows.items()]
    return "\n".join(
        ['<div class="names" markdown>\n', f"| {heading} | Description |", "|---|---|", *lines, "\n</div>"]
    )


def _signature(name, value):
    return docstrings.signature_markdown(name, inspect.signature(value).parameters.values())


def _sections(sections, hidden_parameter=None):
    for title, text in sections.items():
        if body := docstrings.section_markdown(title, text, hidden_parameter):
            yield f"## {title}\n\n{body}" if title else body


def _method_blocks(one, name):
    method = getattr(one.value, name)
    parameters = list(inspect.signature(method).parameters.values())
    takes_instance = inspect.isfunction(inspect.getattr_static(one.value, name))
    hidden_parameter = parameters.pop(0).name if takes_instance else None
    return [
        f"# {one.name}.{name}",
        f"A {'method' if takes_instance else 'class method'} of `{one.name}`.",
        docstrings.signature_markdown(name if takes_instance else f"{one.name}.{name}", parameters),
        *_sections(docstrings.sections(method), hidden_parameter),
    ]


def _attributes(cls):
    """The properties with their descriptions, and the constants that the docstring does not list with their values."""
    documented = docstrings.documented_names(cls)
    rows = {}
    for name, member in members(cls).items():
        if is_property(member):
            rows[f"`{name}`"] = " ".join(docstrings.sections(getattr(cls, name))[""].split())
        elif name not in documented and isinstance(member, str | int | float):
            rows[f"`{name}`"] = f"Its value is `{member!r}`.".replace("'", '"')
    return rows
