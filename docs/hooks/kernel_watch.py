"""What the notebook runner executes in a kernel before the first cell, so that no warning or message is missed."""

import sys
import warnings

import ipywidgets
from IPython import get_ipython

explorers = []


def remember(widget):
    """Keep every explorer, whether or not the notebook gives it a name."""
    if type(widget).__name__ == "Explorer":
        explorers.append(widget)


def report_messages(result):
    """An explorer shows an error as a message and raises nothing, so ask each one."""
    for explorer in explorers:
        if explorer.message:
            print(f"Explorer message: {explorer.message}", file=sys.stderr)


ipywidgets.Widget.on_widget_constructed(remember)
get_ipython().events.register("post_run_cell", report_messages)
# Python shows a warning only once per line of code. As the last filter, this revives none that Python ignores.
warnings.simplefilter("always", append=True)
