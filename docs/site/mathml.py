"""Typeset ``$…$`` and ``math`` blocks as MathML, which browsers show with no script or font from elsewhere."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

INLINE = re.compile(r'<span class="arithmatex">\\\((.*?)\\\)</span>', re.DOTALL)
DISPLAYED = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)
FUNCTION = re.compile(r"<m[io]>(log|exp|sin|cos|tanh|det|tr|diag)</m[io]>")


def mathml(latex: str, display: str = "inline") -> str:
    markup = convert(html.unescape(latex).strip(), display=display)
    if unknown := re.search(r">(\\[a-zA-Z]+)<", markup):
        raise PluginError(f"{unknown[1]} cannot be typeset, in: {latex}")
    # As TeX sets them: thin spaces around the names of functions, and none around a slash.
    markup = FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', markup)
    return markup.replace("<mo>&#x0002F;</mo>", '<mo lspace="0" rspace="0">/</mo>')


def displayed(latex: str) -> str:
    """Formulas that ``\\qquad`` sets side by side are separate elements, so that a narrow screen can stack them."""
    rows = re.sub(r"\\(begin|end)\{gathered\}", "", latex).split("\\\\\n")
    typeset = ("".join(mathml(part, "block") for part in row.split(r"\qquad")) for row in rows)
    return "".join(f'<div class="formulas">{row}</div>' for row in typeset)


def on_page_content(content: str, **_: Any) -> str:
    content = DISPLAYED.sub(lambda found: displayed(found[1]), content)
    return INLINE.sub(lambda found: mathml(found[1]), content)
