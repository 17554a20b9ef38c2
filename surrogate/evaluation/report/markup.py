"""HTML in which every string is escaped, unless it was made here."""

import base64
import html
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

MAX_ROWS = 300


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, /, *children: Any, **attributes: str) -> Markup:
    """An element. ``class_`` stands for ``class``."""
    settings = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    inner = "".join(child if isinstance(child, Markup) else html.escape(str(child)) for child in children)
    return Markup(f"<{name}{settings}>" + ("" if name in ("img", "meta") else f"{inner}</{name}>"))


def picture(png: bytes, description: str) -> Markup:
    return tag("img", src=f"data:image/png;base64,{base64.b64encode(png).decode()}", alt=description)


def number(value: Any, digits: int = 3) -> str:
    if isinstance(value, list):
        return ", ".join(number(part, digits) for part in value[:8]) + ", …" * (len(value) > 8)
    if not isinstance(value, float):
        return "–" if value is None else str(value)
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e6 else f"{value:#.{digits}g}".rstrip(".")


def table(caption: str, head: Iterable[Any], rows: list[list[Any]]) -> Markup:
    caption += f" The first {MAX_ROWS} rows; evaluation.json has all." * (len(rows) > MAX_ROWS)
    body = (tag("tr", *(tag("td", number(cell)) for cell in row)) for row in rows[:MAX_ROWS])
    header = tag("tr", *(tag("th", cell) for cell in head))
    return tag("div", tag("table", tag("caption", caption), header, *body), class_="scroll")


def folded(summary: str, *children: Any) -> Markup:
    return tag("details", tag("summary", summary), *children)


def page(title: str, *children: Any) -> str:
    style = files("surrogate.evaluation.report").joinpath("report.css").read_text(encoding="utf-8")
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(style)),
    )
    document = tag("html", tag("head", *head), tag("body", tag("main", *children)), lang="en")
    return f"<!DOCTYPE html>\n{document}\n"
