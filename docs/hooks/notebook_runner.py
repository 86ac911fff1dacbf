"""Execute a notebook, fail on anything that a reader should not meet, and keep the result for the next caller."""

import hashlib
import os
import re
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

ROOT = Path(__file__).resolve().parents[2]
NOTEBOOKS = ROOT / "notebooks"
CACHE = ROOT / ".notebook_cache"
PACKAGE_FOLDERS = [ROOT / "spreg_tidy", ROOT / "widgets"]
KERNEL_WATCH = Path(__file__).with_name("kernel_watch.py")
EXPECTED_WARNING = "expected-warning"
SECONDS_PER_CELL = 600

# Python prints a warning as "file:line: Category: text", and then the line of code, indented.
WARNING = re.compile(r"^.+?:\d+: ([A-Z]\w*: .*(?:\n(?!.+?:\d+: [A-Z])\S.*)*)", re.MULTILINE)
EXPLORER_MESSAGE = re.compile(r"Explorer message: (.*)")


class NotebookError(Exception):
    """A notebook raised an error, warned without saying so, or left a message in an explorer."""


def executed(path, cache=CACHE):
    """The notebook with its outputs. It is executed only if it or the package has changed since it last passed."""
    stored = cache / path.stem / f"{fingerprint(path)}.ipynb"
    if stored.exists():
        return nbformat.read(stored, 4)
    notebook = execute(path)
    stored.parent.mkdir(parents=True, exist_ok=True)
    for outdated in stored.parent.glob("*.ipynb"):
        outdated.unlink(missing_ok=True)
    unfinished = stored.with_suffix(f".{os.getpid()}")
    nbformat.write(notebook, unfinished)
    unfinished.replace(stored)
    return notebook


def fingerprint(path):
    """A digest of the notebook, the package's source and the runner itself."""
    files = [path, Path(__file__), KERNEL_WATCH]
    for folder in PACKAGE_FOLDERS:
        files += sorted(file for file in folder.rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    digest = hashlib.sha256()
    for file in files:
        digest.update(file.name.encode())
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()[:20]


def execute(path):
    """Run every cell in a new kernel and an empty folder, and return the notebook if it has no problem."""
    notebook = nbformat.read(path, 4)
    watch = nbformat.v4.new_code_cell(f"exec({KERNEL_WATCH.read_text(encoding='utf-8')!r}, {{}})")
    notebook.cells.insert(0, watch)
    # With no folders to search, the only kernel is that of this interpreter.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, kernel, timeout=SECONDS_PER_CELL, coalesce_streams=True, force_raise_errors=True, record_timing=False
    )
    # The caller's settings must hide neither figures nor warnings.
    environment = {name: value for name, value in os.environ.items() if name not in ("MPLBACKEND", "PYTHONWARNINGS")}
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":
            # A socket file in a private folder needs no open port.
            kernel.transport = "ipc"
            kernel.ip = os.path.join(folder, ".kernel")
        try:
            client.execute(cwd=folder, env=environment, cleanup_kc=True)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            raise NotebookError(f"{path.name}: {error}") from None
    del notebook.cells[0]
    notebook.metadata.pop("widgets", None)
    found = [
        f"{path.name}, cell {number}: {problem}"
        for number, cell in enumerate(notebook.cells, start=1)
        for problem in problems(cell)
    ]
    if found:
        raise NotebookError("\n".join(found))
    return notebook


def problems(cell):
    """What is wrong with an executed cell, in sentences."""
    outputs = cell.get("outputs", [])
    printed = "".join(output.text for output in outputs if output.get("name") == "stderr")
    warned = WARNING.findall(printed)
    is_expected = EXPECTED_WARNING in cell.metadata.get("tags", [])
    if is_expected and not warned:
        yield f"It has the tag {EXPECTED_WARNING}, but it gave no warning."
    if warned and not is_expected:
        yield f"It lacks the tag {EXPECTED_WARNING}, but it warned. {warned[0]}"
    for message in EXPLORER_MESSAGE.findall(printed):
        yield f"An explorer shows a message. {message}"
    for output in outputs:
        # A display method that fails leaves a traceback, although its cell succeeds.
        if output.output_type == "error":
            yield f"It shows an error. {output.ename}: {output.evalue}"
