"""One HTML file that holds many pages, and the script that goes from one to another without a kernel."""

import base64
import gzip
import json
from collections.abc import Callable, Sequence
from html import escape
from typing import Any

from tqdm.auto import tqdm

from .page import Page
from .screen import SCRIPT, STYLE, browser_file, parts_of

# The browser itself then refuses any request that the page might make.
POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
LEAST_POOLED = 40  # characters; shorter text is cheaper to repeat than to refer to


class _Pool:
    """Stores each array, list, dict and long text once, however many pages have it. Its position stands for it."""

    def __init__(self) -> None:
        self.entries: list[Any] = []
        self._positions: dict[Any, int] = {}

    def add(self, value: Any) -> Any:
        """A plain value as it is, or else a list of one number, which is the position of its entry."""
        if isinstance(value, dict):
            entry: Any = {"dict": {name: self.add(item) for name, item in value.items()}}
        elif isinstance(value, list | tuple):
            entry = {"list": [self.add(item) for item in value]}
        elif isinstance(value, bytes) or (isinstance(value, str) and len(value) >= LEAST_POOLED):
            entry = None
        else:
            return value
        key = (type(value), value) if entry is None else repr(entry)
        if key not in self._positions:
            self._positions[key] = len(self.entries)
            if entry is None:
                entry = {"bytes": base64.b64encode(value).decode()} if isinstance(value, bytes) else {"text": value}
            self.entries.append(entry)
        return [self._positions[key]]


def document(title: str, builders: Sequence[Callable[[], Page]], viewport: list[float] | None) -> str:
    """The whole file. It opens on the first page."""
    pool = _Pool()
    pages = []
    sent_places: dict[object, Any] = {}
    for build in tqdm(builders, "Preparing the views", leave=False, delay=3.0):
        page = build()
        parts = parts_of(page, {})
        if page.places not in sent_places:
            sent_places[page.places] = pool.add({} if page.places is None else page.places.sent())
        pages.append({name: pool.add(value) for name, value in parts.items()} | {"places": sent_places[page.places]})
    content = json.dumps({"pool": pool.entries, "pages": pages, "viewport": viewport}, separators=(",", ":"))
    packed = base64.b64encode(gzip.compress(content.encode(), 6, mtime=0)).decode()
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(title)}</title>
<style>
:root {{ color-scheme: light dark; }}
body {{ max-width: 1300px; margin: 12px auto; padding: 0 12px; font-family: system-ui, sans-serif; }}
h1 {{ margin: 0 0 6px; font-size: 17px; overflow-wrap: anywhere; }}
{STYLE}
</style>
</head>
<body>
<h1>{escape(title)}</h1>
<div id="explorer"><noscript>This page needs JavaScript.</noscript></div>
<script type="module">
{SCRIPT}
{browser_file("offline.js")}
await openOffline(document.getElementById("explorer"), "{packed}");
</script>
</body>
</html>
"""
