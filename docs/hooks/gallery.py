"""The gallery: a page for each executed notebook, and an index of them."""

import base64
import html
import io
import re
from concurrent.futures import ThreadPoolExecutor

from notebook_runner import NOTEBOOKS, WARNING, NotebookError, executed
from PIL import Image

FIRST = "tour"
THUMBNAIL_SIZE = (720, 480)
WIDGET = "application/vnd.jupyter.widget-view+json"
TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
# The theme would give such a table the wide spacing of those in the guides.
TABLE_WITHOUT_CLASS = re.compile(r"<table(?![^>]*class=)")
INTRODUCTION = """\
# Gallery

Each study is a notebook that was executed when this site was built. An explorer appears here as a still picture.
To use one, run `make lab` in a clone, and open the study from the folder `notebooks`.
"""


class Study:
    """One notebook as a page, with the files that the page needs."""

    def __init__(self, path):
        self.name = path.stem
        self.address = f"gallery/{self.name}.md"
        self.files = {f"gallery/{path.name}": path.read_bytes()}
        self._pictures = []
        self._html_outputs = []
        cells = executed(path).cells
        opening = re.match(r"# (.+)\s+((?:.+\n?)+)", cells[0].source)
        if not opening:
            raise NotebookError(f"{path.name}: The first cell needs a '# Title' and a paragraph.")
        self.title = opening[1]
        self.paragraph = " ".join(_with_site_links(opening[2]).split())
        blocks = [block for cell in cells for block in self._blocks(cell)]
        blocks.insert(1, f"[Download this notebook]({path.name}){{ download }}")
        self.files[self.address] = "\n\n".join(blocks)
        if not self._pictures:
            raise NotebookError(f"{path.name}: It needs a figure for its thumbnail.")
        self.files[f"gallery/{self.name}/thumbnail.png"] = _thumbnail(self._pictures[0])

    def with_outputs(self, page):
        """Put the HTML outputs into the converted page. They wait until then, because Markdown would alter them."""
        return re.sub(r"<!-- output (\d+) -->", lambda mark: self._html_outputs[int(mark[1])], page)

    def card(self):
        """The study's entry in the index."""
        picture = f"[![{self.title}]({self.name}/thumbnail.png)]({self.name}.md)"
        return f"-   {picture}\n\n    **[{self.title}]({self.name}.md)**\n\n    {self.paragraph}\n"

    def _blocks(self, cell):
        if cell.cell_type == "markdown":
            yield _with_site_links(cell.source)
        elif cell.cell_type == "code" and cell.source.strip():
            yield f"````python\n{cell.source}\n````"
            for output in cell.outputs:
                yield from self._output_blocks(output, "thumbnail" in cell.metadata.get("tags", []))

    def _output_blocks(self, output, is_thumbnail):
        data = output.get("data", {})
        if output.get("name") == "stderr":
            # The rest of this stream is progress bars and the paths of the machine that built the site.
            for warning in WARNING.findall(output.text):
                yield self._held(f'<div class="admonition warning"><p>{html.escape(warning)}</p></div>')
        elif output.get("name") == "stdout":
            yield self._text(output.text)
        elif "image/png" in data:
            yield self._picture(base64.b64decode(data["image/png"]), is_thumbnail)
        elif WIDGET in data:
            return  # A widget needs a kernel. An explorer's still picture follows as an output of its own.
        elif markup := data.get("text/html") or data.get("image/svg+xml"):
            markup = TABLE_WITHOUT_CLASS.sub('<table class="plain"', markup)
            yield self._held(f'<div class="output">{markup}</div>')
        elif prose := data.get("text/markdown") or data.get("text/latex"):
            yield prose
        elif "text/plain" in data:
            yield self._text(data["text/plain"])

    def _picture(self, picture, is_thumbnail):
        self._pictures.insert(0 if is_thumbnail else len(self._pictures), picture)
        number = len(self._pictures)
        address = f"{self.name}/figure-{number}.png"
        self.files[f"gallery/{address}"] = picture
        return f"![Figure {number}]({address}){{ .figure }}"

    def _text(self, text):
        plain = html.escape(TERMINAL_COLOUR.sub("", text))
        return self._held(f'<div class="output"><pre>{plain}</pre></div>')

    def _held(self, markup):
        self._html_outputs.append(markup)
        return f"<!-- output {len(self._html_outputs) - 1} -->"


def studies():
    """Every notebook as a study, with the tour first. Two kernels run at a time."""
    paths = sorted(NOTEBOOKS.glob("*.ipynb"), key=lambda path: (path.stem != FIRST, path.stem))
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(Study, paths))


def index(studies):
    """The Markdown of the gallery's first page."""
    cards = "\n".join(study.card() for study in studies)
    return f'{INTRODUCTION}\n<div class="grid cards gallery" markdown>\n\n{cards}\n</div>\n'


def with_gallery_links(markdown):
    """Turn a guide's links to notebooks into links to their pages."""
    return re.sub(r"\]\(\.\./notebooks/([\w-]+)\.ipynb", r"](gallery/\1.md", markdown)


def _with_site_links(markdown):
    """Turn a notebook's links to guides and to other notebooks into links to their pages."""
    markdown = markdown.replace("](../docs/", "](../")
    return re.sub(r"\]\(([\w-]+)\.ipynb", r"](\1.md", markdown)


def _thumbnail(picture):
    image = Image.open(io.BytesIO(picture))
    image.thumbnail(THUMBNAIL_SIZE)
    file = io.BytesIO()
    image.save(file, "png")
    return file.getvalue()
