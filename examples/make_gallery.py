"""Make docs/gallery from the scripts in examples/gallery: each page, with its printed output and its figures.

python -m examples.make_gallery [NAME ...]
"""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "docs" / "gallery"
NAMES = (
    *("chaotic_equations", "pendulum_from_its_angle", "driven_system", "gaps_in_a_map"),
    *(
        "partial_differential_equation",
        "sparse_turbulence",
        "seasonal_forecast",
        "calibration",
        "online_estimation",
    ),
)
WIDTH = 800
INDEX = """\
# Gallery

Each example is a short script in `examples/gallery/`. It makes its own data or takes them from a package, and
all but the turbulence run in seconds. The seasonal forecast needs statsmodels, which `make install` brings.

    python examples/gallery/chaotic_equations.py

The scripts are also notebooks, in the percent format. VS Code and Spyder run their cells as they are, and so
does Jupyter with [Jupytext](https://jupytext.readthedocs.io).
`python -m examples.make_gallery` makes these pages from them.
"""


@dataclass(frozen=True)
class Cell:
    source: str
    is_code: bool


def cells(name: str) -> list[Cell]:
    script = (ROOT / "examples" / "gallery" / f"{name}.py").read_text(encoding="utf-8")
    _, *parts = re.split(r"^# %%(.*)\n", script, flags=re.MULTILINE)
    return [
        Cell(re.sub(r"(?m)^# ?", "", source).strip() if kind else source.strip(), is_code=not kind)
        for kind, source in zip(parts[::2], parts[1::2], strict=True)
    ]


def run(script: list[Cell], variables: dict) -> Iterator[tuple[Cell, str]]:
    """Each cell with what it printed, but for lines of progress. Its figures are open until the next one runs."""
    pyplot.switch_backend("agg")
    for cell in script:
        with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*non-interactive")
            if cell.is_code:
                exec(compile(cell.source, "<cell>", "exec"), variables)
        yield cell, re.sub(r"(?m)^Iteration .*\n", "", printed.getvalue()).rstrip()
        pyplot.close("all")


def markdown(cell: Cell) -> str:
    return f"```python\n{cell.source}\n```" if cell.is_code else cell.source


def footer(name: str) -> str:
    return f"This page is made from `examples/gallery/{name}.py`. [The gallery](index.md) has the other examples."


def make_page(name: str) -> None:
    for old in PAGES.glob(f"figures/{name}_*.png"):
        old.unlink()
    blocks, count = [], 0
    for cell, printed in run(cells(name), {}):
        blocks += [markdown(cell)] + [f"```text\n{printed}\n```"] * bool(printed)
        for number in pyplot.get_fignums():
            count += 1
            save_small(pyplot.figure(number), PAGES / "figures" / f"{name}_{count}.png")
            blocks.append(f"![The figure that this code draws](figures/{name}_{count}.png)")
    (PAGES / f"{name}.md").write_text("\n\n".join([*blocks, footer(name)]) + "\n", encoding="utf-8")


def save_small(figure: pyplot.Figure, path: Path, width: int = WIDTH) -> None:
    """With a palette of colours, which takes a third of the bytes."""
    figure.savefig(buffer := io.BytesIO(), dpi=width / figure.get_figwidth())
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def index() -> str:
    """With each example's title, its first sentence and its first figure."""
    blocks = [INDEX.strip()]
    for name in NAMES:
        heading, summary, *_ = cells(name)[0].source.split("\n\n")
        title = heading.removeprefix("# ")
        blocks += [f"## [{title}]({name}.md)", summary, f"![{title}](figures/{name}_1.png)"]
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no example {unknown.pop()}. Choose from {', '.join(NAMES)}.")
    PAGES.mkdir(exist_ok=True)
    for example in sys.argv[1:] or NAMES:
        print(example, flush=True)
        make_page(example)
    (PAGES / "index.md").write_text(index(), encoding="utf-8")
