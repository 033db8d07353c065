"""Run the code on each worked page, and write its output and figures back into the page.

python docs/rerun_pages.py [page.md ...]

A block's figure takes its description from the comment on the line that draws it.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

DOCS = Path(__file__).resolve().parent
WORKED = (
    "choosing",
    "risk",
    "medical",
    "extrapolation",
    "reliability",
    "warranty",
    "accelerated",
    "clusters",
    "states",
    "models",
    "status",
    "sharing",
    "own_paper",
)
START, END = "<!-- output -->", "<!-- end of output -->"
BLOCK = re.compile(rf"(```python\n(.*?)```\n)(\n{START}.*?{END}\n)?", re.DOTALL)


def run_block(code, scope):
    """What the code prints, after its warnings."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        exec(code, scope)
    messages = dict.fromkeys(f"{each.category.__name__}: {each.message}" for each in caught)
    lines = [*(textwrap.fill(m, 96) for m in messages), *printed.getvalue().splitlines()]
    return "\n".join(line.rstrip() for line in lines)


def rebuilt(page, figures):
    scope, count = {}, 0

    def with_output(match):
        nonlocal count
        text = run_block(match[2], scope)
        parts = [f"```text\n{text}\n```"] if text else []
        captions = re.findall(r"plot.*  # (.*)", match[2])
        for caption, number in zip(captions, plt.get_fignums(), strict=True):
            count += 1
            plt.figure(number).savefig(figures / f"{page.stem}_{count}.png", dpi=90)
            parts.append(f"![{caption}](figures/{page.stem}_{count}.png)")
        plt.close("all")
        return match[1] + (f"\n{START}\n" + "\n\n".join(parts) + f"\n\n{END}\n" if parts else "")

    options = ("display.precision", 3, "display.width", 100, "display.max_columns", 12)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*options),
    ):
        return BLOCK.sub(with_output, page.read_text())


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or [
        DOCS / f"{n}.md" for n in WORKED
    ]:
        page.write_text(rebuilt(page, DOCS / "figures"))
