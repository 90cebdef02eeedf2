"""Runs the Python blocks of Markdown pages, in order. A block marked `py` is only for reading."""

import pathlib
import re
import sys
import warnings

warnings.simplefilter("error", RuntimeWarning)
only_first = "--first" in sys.argv
for page in (pathlib.Path(name) for name in sys.argv[1:] if name != "--first"):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    print(f"== {page.name}: {len(blocks)} examples", flush=True)
    names = {"__name__": "__main__"}
    for block in blocks[:1] if only_first else blocks:
        exec(compile(block, str(page), "exec"), names)
