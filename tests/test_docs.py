"""Every Python example in the README and the docs runs, and so does every notebook."""

import re
import sys

import matplotlib.pyplot as plt
import nbformat
import pytest
from support import ROOT

from spreg_tidy.predictors import registry

sys.path.append(str(ROOT / "docs" / "hooks"))
import notebook_runner
from notebook_runner import NotebookError, executed

PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]
LONG_PAGES = {"covariances.md", "explorer.md", "large-data.md", "totals-and-rasters.md", "validation.md"}


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in LONG_PAGES else []) for page in PAGES],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))  # noqa: SLF001
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    scope = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, page.name, "exec"), scope)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(notebook_runner.NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run(path):
    """After `make docs` this finds each notebook in the cache, which holds only those that passed."""
    notebook = executed(path)
    assert any("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))


def code(source, *tags):
    return nbformat.v4.new_code_cell(source, metadata={"tags": list(tags)})


def write_notebook(folder, *cells):
    path = folder / "study.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=list(cells)), path)
    return path


def test_an_error_fails_a_notebook(tmp_path):
    path = write_notebook(tmp_path, code("1 / 0", "raises-exception"))
    with pytest.raises(NotebookError, match="ZeroDivisionError"):
        executed(path, tmp_path / "cache")


def test_warnings_and_messages_fail_a_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONWARNINGS", "ignore")
    path = write_notebook(
        tmp_path,
        code("import sys, warnings, ipywidgets\ndef careless(): warnings.warn('Take care.')"),
        code("careless()", "expected-warning"),
        code("careless()"),
        code("print('A progress bar is no warning.', file=sys.stderr)", "expected-warning"),
        code("class Explorer(ipywidgets.VBox): message = 'It broke.'\nExplorer();"),
    )
    with pytest.raises(NotebookError) as caught:
        executed(path, tmp_path / "cache")
    assert str(caught.value).splitlines() == [
        "study.ipynb, cell 3: It lacks the tag expected-warning, but it warned. UserWarning: Take care.",
        "study.ipynb, cell 4: It has the tag expected-warning, but it gave no warning.",
        "study.ipynb, cell 5: An explorer shows a message. It broke.",
    ]
    assert not (tmp_path / "cache").exists()


def test_a_notebook_runs_again_only_after_a_change(tmp_path, monkeypatch):
    runs = []

    def execute(path):
        runs.append(path)
        return nbformat.read(path, 4)

    package = tmp_path / "package"
    package.mkdir()
    monkeypatch.setattr(notebook_runner, "execute", execute)
    monkeypatch.setattr(notebook_runner, "PACKAGE_FOLDERS", [package])
    cache = tmp_path / "cache"
    path = write_notebook(tmp_path, code("1"))
    assert executed(path, cache) == executed(path, cache)
    assert len(runs) == 1
    write_notebook(tmp_path, code("2"))
    executed(path, cache)
    assert len(runs) == 2
    (package / "module.py").write_text("changed = True")
    executed(path, cache)
    assert len(runs) == 3
    assert len(list(cache.rglob("*.ipynb"))) == 1
