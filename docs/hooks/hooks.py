"""What MkDocs calls to add the gallery, the API reference and the mathematics to the pages in docs/."""

from pathlib import Path

import api_pages
import gallery
import mathematics
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from notebook_runner import NotebookError

ASSETS = Path(__file__).with_name("assets")
GALLERY = "gallery/index.md"

studies = {}
reference = None


def on_config(config):
    global studies, reference
    try:
        studies = {study.address: study for study in gallery.studies()}
    except NotebookError as error:
        raise PluginError(str(error)) from None
    reference = api_pages.Reference()
    _section(config, "Gallery").extend({study.title: address} for address, study in studies.items())
    _section(config, "API").extend(reference.navigation)
    config.markdown_extensions.append(mathematics.Mathematics())


def _section(config, title):
    return next(entry[title] for entry in config.nav if title in entry)


def on_files(files, config):
    contents = {f"assets/{path.name}": path.read_bytes() for path in ASSETS.iterdir()}
    contents["assets/mathematics.ttf"] = mathematics.font()
    contents[GALLERY] = gallery.index(studies.values())
    contents |= reference.files
    for study in studies.values():
        contents |= study.files
    for address, content in contents.items():
        files.append(File.generated(config, address, content=content))


def on_page_markdown(markdown, page, config, files):
    if page.file.src_uri == api_pages.INDEX:
        markdown = reference.with_index(markdown)
    if page.file.src_uri in (api_pages.INDEX, GALLERY, *studies):
        page.meta["hide"] = ["toc"]  # Their tables and figures need the width.
    return gallery.with_gallery_links(markdown)


def on_page_content(html, page, config, files):
    study = studies.get(page.file.src_uri)
    return study.with_outputs(html) if study else html
