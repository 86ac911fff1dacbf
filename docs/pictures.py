"""Run the examples of a page inside docs/images, so that the pictures that they save land there."""

import os
import re
import sys
from pathlib import Path

docs = Path(__file__).parent.resolve()
(docs / "images").mkdir(exist_ok=True)
os.chdir(docs / "images")
for page in sys.argv[1:]:
    exec("\n".join(re.findall(r"```python\n(.*?)```", (docs / page).read_text(), re.DOTALL)), {"__name__": "__main__"})
