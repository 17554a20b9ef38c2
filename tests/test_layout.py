"""The shape of the package. ``.importlinter`` holds the order of its layers."""

import graphlib
from collections import Counter
from pathlib import Path

import grimp

PACKAGE = Path(__file__).parents[1] / "surrogate"


def test_there_is_no_import_cycle_even_within_functions():
    graph = grimp.build_graph("surrogate", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "surrogate.jobs.trainer" in imports["surrogate.jobs.machine"]
    graphlib.TopologicalSorter(imports).prepare()  # Raises, with the cycle.


def test_no_folder_holds_more_than_14_modules():
    counts = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    assert {str(folder): count for folder, count in counts.items() if count > 14} == {}
