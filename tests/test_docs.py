"""Every Python example in the README and the docs runs."""

import re

import matplotlib.pyplot as plt
import pytest
from support import ROOT

from spreg_tidy.predictors import registry

PAGES = [
    page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    scope = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, page.name, "exec"), scope)
    plt.close("all")
