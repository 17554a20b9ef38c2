"""The reference of the settings, made from the comments in ``conf/``.

A key is described by the comment on its line and the indented comments below that, and a part by the comment at
the top of its file. A page asks for a table with a line such as ``<!-- keys of dynamics -->``.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CONF = Path(__file__).parents[2] / "conf"
ENTRY = re.compile(r"^( *)(\w+): *([^#\n]*?) *((?:#.*)?(?:\n +#.*)*)$", re.MULTILINE)
REQUEST = re.compile(r"^<!-- keys of (\w+)(?:: (\w+))? -->$", re.MULTILINE)


@dataclass(frozen=True)
class Key:
    name: str
    default: str
    meaning: str


def sentences(comment: str) -> str:
    return " ".join(re.findall(r"# *([^@ ].*)", comment))


def summary(path: Path) -> str:
    header = re.match(r"(#.*\n)*", path.read_text(encoding="utf-8"))
    return sentences(header[0])


def keys(path: Path) -> list[Key]:
    """Those of a command or a part, by the names that they have on the command line."""
    group = "" if path.parent.name == "conf" else f"{path.parent.name}."
    found, section = [], ""
    for indent, name, default, comment in ENTRY.findall(path.read_text(encoding="utf-8")):
        if not default:
            section = f"{name}."
        elif name != "name":
            found.append(Key(group + (section if indent else "") + name, default, sentences(comment)))
    return found


def table(header: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [header, "|".join(["---"] * (header.count("|") + 1)), *map(" | ".join, rows)]
    return '<div class="keys" markdown>\n\n' + "".join(f"| {line} |\n" for line in lines) + "\n</div>\n"


def code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def command_table(command: str, section: str | None) -> str:
    """Keys with the same default and meaning share a row. The section ``top`` has the keys outside sections."""
    alike = defaultdict(list)
    for key in keys(CONF / f"{command}.yaml"):
        if section in (None, key.name.rpartition(".")[0] or "top"):
            alike[key.default, key.meaning].append(key.name)
    rows = ((code(names), code([default]), meaning) for (default, meaning), names in alike.items())
    return table("Key | Default | Meaning", rows)


def group_tables(group: str) -> str:
    """The choices, and then each key once for all the choices in which it is the same."""
    paths = sorted(CONF.glob(f"{group}/*.yaml"))
    choices = table("Choice | Meaning", ((f"`{group}={path.stem}`", summary(path)) for path in paths))
    if group == "experiment":
        return choices
    owners = defaultdict(list)
    for path in paths:
        for key in keys(path):
            owners[key].append(path.stem)
    rows = (
        (code([key.name]), code([key.default]), f"{key.meaning} <small>For {code(owners[key])}</small>")
        for key in sorted(owners, key=lambda key: key.name)
    )
    return choices + "\n" + table("Key | Default | Meaning", rows)


def on_page_markdown(markdown: str, **_: Any) -> str:
    def answer(request: re.Match[str]) -> str:
        name, section = request.groups()
        return group_tables(name) if (CONF / name).is_dir() else command_table(name, section)

    return REQUEST.sub(answer, markdown)
