"""What a Jupyter notebook needs in place of a terminal. It takes IPython alone, and no widgets."""

import time
from html import escape

from matplotlib import get_backend, pyplot
from matplotlib.figure import Figure


class NotebookProgress:
    """One line in the cell's output, which is rewritten as a fit goes on."""

    def __init__(self) -> None:
        from IPython.display import display

        self._began = time.monotonic()
        self._handle = display(self._line(0, None, ""), raw=True, display_id=True)

    def update(self, done: int, total: int | None, text: str) -> None:
        """Without a ``total``, the bar only shows that work is going on."""
        self._handle.update(self._line(done, total, text), raw=True)

    def stop(self) -> None:
        """Take the line away. The result or the error follows."""
        self._handle.update({"text/html": "", "text/plain": ""}, raw=True)

    def _line(self, done: int, total: int | None, text: str) -> dict[str, str]:
        share = f' value="{done}" max="{total}"' if total else ""
        words = " · ".join(filter(None, ["Learning", f"{time.monotonic() - self._began:.0f} s", text]))
        return {"text/html": f"<progress{share}></progress> {escape(words)}", "text/plain": words}


class ShownOnce(Figure):
    """A pyplot figure. As a cell's value, a plain one is shown twice: at once, and again when the cell ends."""

    def _repr_html_(self) -> str | None:
        if "inline" in get_backend():
            pyplot.close(self)
        return super()._repr_html_()
