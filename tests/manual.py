"""Running the manual's examples and the notebooks. To bring their outputs and figures up to date:

    python -m tests.manual [PAGE ...]

A block fenced `python` is run, and what it prints is the block fenced `text` right after it. One fenced `py` needs the
reader's own files.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import jax
import pandas as pd

import jaxdemog as jd

ROOT, WIDTH = Path(__file__).parents[1], 100
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text("utf-8")
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def _show(message, kind, *_, **__):
    text = str(message).replace(str(Path(jd.examples.__file__).parent / "x")[:-1], "")
    print(textwrap.fill(f"{kind.__name__}: {text}", WIDTH))


def outputs_of(page):
    """What each of a page's examples prints, with its remarks, as a reader's Python would have it."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    text, namespace, outputs = page.read_text("utf-8"), {"__name__": "example"}, []
    layout = pd.option_context("display.width", WIDTH, "display.max_columns", 30)
    with jax.enable_x64('jax_enable_x64", True)\n' in text), warnings.catch_warnings(), layout:
        warnings.simplefilter("always", jd.Remark)
        warnings.showwarning = _show
        for code, _ in EXAMPLE.findall(text):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(page), "exec"), namespace)
            outputs.append("".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines()))
    plt.close("all")
    return outputs


def executed(path, folder):
    """The notebook, run by a kernel of this Python."""
    import nbclient
    import nbformat

    os.environ.pop("MPLBACKEND", None)  # a command that ran in this process has set it, and it hides the figures
    notebook = nbformat.read(path, 4)
    return nbclient.execute(notebook, cwd=folder, kernel_name="python3", record_timing=False)


def texts_in(notebook):
    """For each cell, what it printed or gave, and a mark for each figure."""
    return [
        "".join(
            "[figure]" if "image/png" in own.get("data", ()) else own.get("text") or own["data"]["text/plain"]
            for own in cell.outputs
            if own.get("name") != "stderr"
        )
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]


def agree(shown, printed):
    """The same words, and the same numbers but for their last digit or a thousandth."""
    first, second = (NUMBER.split(text) for text in (shown, printed))
    if ["".join(words.split()) for words in first[::2]] != ["".join(words.split()) for words in second[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) <= max(_last_digit(a, b), 1e-3 * abs(float(a)) * ("." in a + b), 1e-6)
        for a, b in zip(first[1::2], second[1::2], strict=True)
    )


def _last_digit(*numbers):
    decimals = max(len(number.partition(".")[2]) for number in numbers)
    return 1.01 * 10.0**-decimals if decimals and "e" not in "".join(numbers) else 0


def _update(path, folder):
    if path.suffix == ".ipynb":
        import nbformat

        notebook = executed(path, folder)
        notebook.metadata.pop("language_info", None)
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            cell.outputs = [own for own in cell.outputs if own.get("name") != "stderr"]  # warnings name local paths
        return nbformat.write(notebook, path)
    with contextlib.chdir(folder):
        outputs = iter(outputs_of(path))

    def with_output(match):
        printed = next(outputs)
        return f"```python\n{match[1]}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    path.write_text(EXAMPLE.sub(with_output, path.read_text("utf-8")), "utf-8")
    return [shutil.copy(figure, ROOT / "docs/images") for figure in Path(folder).glob("*.png")]


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or [*PAGES, *NOTEBOOKS]:
        with tempfile.TemporaryDirectory() as folder:
            _update(path, folder)
