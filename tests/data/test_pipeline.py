"""Data pass through the readers one way."""

import grimp

STAGES = [
    f"surrogate.data.io.{name}"
    for name in (
        *("reading", "pipeline", "files", "objects"),
        *("arrays.bare", "arrays.cf", "arrays.labelled", "times.dimensions"),
        *("tables.headers", "tables.numbers", "tables.columns", "times.timestamps", "tables.reshaping"),
        *("matching", "merging", "pooling"),
    )
]


def test_no_stage_imports_an_earlier_one():
    graph = grimp.build_graph("surrogate", cache_dir=None)
    for number, stage in enumerate(STAGES):
        assert stage in graph.modules
        assert not graph.find_upstream_modules(stage) & set(STAGES[:number]), stage
    assert not graph.chain_exists("surrogate.data.time", "surrogate.data.io", as_packages=True)
