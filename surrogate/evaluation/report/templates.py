"""The Jinja templates of this folder. They escape everything, but for the MathML of the equations."""

import base64
from typing import Any

import jinja2

from surrogate.evaluation.report import tables


def render(template: str, /, **values: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True
    )
    templates.filters.update(number=tables.number, base64=lambda data: base64.b64encode(data).decode())
    templates.globals.update(tables=tables)
    return templates.get_template(template).render(values)
