"""A private JupyterLab on loopback, driven by headless Chromium. The tests and the benchmark share it."""

import io
import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import urlparse

import nbformat
import numpy as np
from PIL import Image

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
LAPTOP = {"width": 1280, "height": 680}
PANEL = "window.jupyterapp.shell.currentWidget"


@contextmanager
def server(folder):
    """Yields the server's address and token."""
    token, environment = secrets.token_hex(16), dict(os.environ)
    for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        (folder / name).mkdir()
        environment[name] = str(folder / name)
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), environment["PATH"]])
    settings = folder / "JUPYTER_CONFIG_DIR/lab/user-settings/@jupyterlab/notebook-extension"
    settings.mkdir(parents=True)
    (settings / "tracker.jupyterlab-settings").write_text('{"windowingMode": "none"}')
    settings.with_name("apputils-extension").mkdir()
    (settings.with_name("apputils-extension") / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0"]
    command += [f"--IdentityProvider.token={token}", f"--ServerApp.root_dir={folder}", "--LabApp.news_url=None"]
    command += ["--LabApp.expose_app_in_browser=True", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
    try:
        for _ in range(600):
            found = [path.read_text() for path in (folder / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json")]
            if found and found[0].strip().endswith("}"):
                break
            assert process.poll() is None, (folder / "log").read_text()
            time.sleep(0.1)
        yield f"http://127.0.0.1:{json.loads(found[0])['port']}", token
    finally:
        process.terminate()
        process.wait(30)


class Browser:
    """A page that shows an explorer. It records its scripts' errors, and refuses whatever is not on loopback."""

    def __init__(self, page):
        self.page = page
        self.outside = []
        self.errors = []
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.route(lambda url: urlparse(url).hostname not in ("127.0.0.1", None), self._refuse)

    def _refuse(self, route):
        self.outside.append(route.request.url)
        route.abort()

    def canvas(self, pane=0):
        return self.page.locator(".st-canvas[data-drawn]:visible").nth(pane)

    def control(self, name):
        return self.page.locator(f'.st-control[data-name="{name}"]').locator("select, input").first

    def settle(self):
        self.page.wait_for_timeout(200)

    @contextmanager
    def redrawn(self):
        """Wait, after the block, until the map has been painted again and nothing is left to do."""
        before = self.canvas().get_attribute("data-drawn")
        yield
        self.page.locator(f'.st-canvas[data-drawn]:not([data-drawn="{before}"]):visible').first.wait_for()
        self.settle()

    def choose(self, name, label):
        with self.redrawn():
            self.control(name).select_option(label)

    def open_tab(self, name):
        self.page.get_by_role("tab", name=name).click()
        self.page.locator(f'.st-explorer[data-tab="{name.lower()}"]').wait_for()
        self.settle()

    def titles(self):
        return self.page.locator(".st-panes .st-title").all_inner_texts()

    def pixels(self, pane=0):
        """What the screen shows of a pane."""
        return pixels_of(self.canvas(pane))


def pixels_of(locator):
    return np.asarray(Image.open(io.BytesIO(locator.screenshot())).convert("RGB")).astype(int)


class Lab(Browser):
    def __init__(self, page, folder, address, token):
        super().__init__(page)
        self.folder = folder
        self._address = address
        self._token = token

    def open(self, *cells, name=None):
        """A new notebook with these cells, or a saved one, once its kernel is ready."""
        self.name = name or f"{secrets.token_hex(4)}.ipynb"
        if name is None:
            notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
            notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
            nbformat.write(notebook, self.folder / self.name)
        self.page.goto(f"{self._address}/doc/tree/{self.name}?token={self._token}&reset")
        self.page.wait_for_function(
            """() => { const kernel = window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel;
                       return kernel?.connectionStatus === "connected" && kernel.status === "idle"; }"""
        )

    def command(self, name, **arguments):
        self.page.evaluate("async ([n, a]) => { await window.jupyterapp.commands.execute(n, a); }", [name, arguments])

    def run(self):
        self.command("notebook:run-all-cells")
        errors = self.page.locator('[data-mime-type="application/vnd.jupyter.stderr"]').all_inner_texts()
        assert not any("Traceback" in text for text in errors), errors  # or it would look like a time-out

    def python(self, code="", value="None"):
        """Run code in the notebook's kernel, and return a value through JSON."""
        reply = self.page.evaluate(
            f"""async ([code, value]) => (await {PANEL}.sessionContext.session.kernel
                .requestExecute({{code, user_expressions: {{value}}}}).done).content""",
            [code, f"__import__('json').dumps({value}).encode().hex()"],
        )
        assert reply["status"] == "ok" and reply["user_expressions"]["value"]["status"] == "ok", reply
        return json.loads(bytes.fromhex(reply["user_expressions"]["value"]["data"]["text/plain"].strip("'")))

    def settle(self):
        self.python()
        super().settle()


@contextmanager
def lab(folder, **screen):
    from playwright.sync_api import sync_playwright

    with server(folder) as (address, token), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        try:
            yield Lab(browser.new_page(viewport=LAPTOP, **screen), folder, address, token)
        finally:
            browser.close()
