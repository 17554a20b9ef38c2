"""What has been released stays: names, signatures, commands, config keys and their defaults.

Additions pass. ``python -m tests.test_public_surface`` records them, so that they are held too. It refuses to
record a removal or a change, except with ``--replace``, which is for what has not been released.
"""

import inspect
import json
import sys
import tomllib
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

import pytest
import yaml

import surrogate
from surrogate.composition import flatten
from surrogate.online import Online

ROOT = Path(__file__).parents[1]
SNAPSHOT = ROOT / "tests" / "public_surface.json"


def arguments(name, function):
    """An entry for each, with its place where a caller can rely on that."""
    found = {name: "function"}
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        kind = p.kind.description + f" {place}" * (p.kind <= p.POSITIONAL_OR_KEYWORD)
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            kind += ", required" if p.default is p.empty else f", default {p.default!r}"
        found[f"{name}({p.name})"] = kind
    return found


def members(kind):
    found = {}
    for owner in reversed(kind.__mro__):
        if not owner.__module__.startswith("surrogate"):
            found[f"{kind.__name__} is a {owner.__name__}"] = "base"
            continue
        for name, value in vars(owner).items():
            label = f"{kind.__name__}.{name}"
            if not name.startswith("_"):
                found |= arguments(label, value) if inspect.isfunction(value) else {label: "attribute"}
    return found


def read_attributes():
    """Of what ``read`` returns. Those that the manual does not name are internal."""
    observations = surrogate.read([[1.0], [2.0]])
    names = ("values", "times", "gaps", "step", "time_unit", "inputs", "input_names", "series_names", "notes")
    for name in (*names, "layout.fields", "layout.names", "__len__"):
        with suppress(AttributeError):
            attrgetter(name)(observations)
            yield f"Observations.{name}"


def surface():
    found = members(Online) | dict.fromkeys(read_attributes(), "attribute")
    for name in surrogate.__all__:
        value, label = getattr(surrogate, name), f"surrogate.{name}"
        found |= {label: "class"} | members(value) if inspect.isclass(value) else arguments(label, value)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    found |= dict.fromkeys(project["scripts"], "command")
    found |= {f"pip install surrogate[{name}]": "extra" for name in project["optional-dependencies"]}
    for path in (ROOT / "conf").glob("*.yaml"):
        settings = yaml.safe_load(path.read_text(encoding="utf-8"))
        for group in settings.pop("defaults", []):
            settings |= group if isinstance(group, dict) else {}
        found |= {f"{path.stem}: {key}": f"default {value!r}" for key, value in flatten(settings).items()}
        if (ROOT / f"{path.stem}.py").exists():
            found[f"python {path.stem}.py"] = "command"
    for path in (ROOT / "conf").glob("*/*.yaml"):
        group, choice = path.parent.name, f"{path.parent.name}={path.stem}"
        found[choice] = "choice"
        if group != "experiment":
            settings = yaml.safe_load(path.read_text(encoding="utf-8"))
            found |= {f"{choice}: {group}.{key}": f"default {value!r}" for key, value in settings.items()}
    return found


def breaches(old, new):
    found = [
        f"{key}: was {was}, is {new.get(key, 'gone')}" for key, was in old.items() if new.get(key) != was
    ]
    added = (key for key in new if key not in old and key.partition("(")[0] in old)
    return found + [f"{key}: is new, and required" for key in added if new[key].endswith("required")]


def recorded():
    return json.loads(SNAPSHOT.read_text(encoding="utf-8"))


def test_nothing_released_is_gone_or_changed():
    assert breaches(recorded(), surface()) == []


@pytest.mark.parametrize(
    "later, allowed",
    [
        (lambda a, b=1, d=0, *, c=2: None, True),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, b=3, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
    ids=["added", "moved", "default changed", "removed", "newly required"],
)
def test_only_additions_pass(later, allowed):
    first = arguments("f", lambda a, b=1, *, c=2: None)
    assert (not breaches(first, arguments("f", later))) == allowed


if __name__ == "__main__":
    if "--replace" not in sys.argv and (broken := breaches(recorded(), surface())):
        sys.exit("\n".join(["Not recorded, since this would break a promise:", *broken]))
    SNAPSHOT.write_text(json.dumps(surface(), indent=1, sort_keys=True) + "\n", encoding="utf-8")
