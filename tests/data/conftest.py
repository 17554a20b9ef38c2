import pytest

from surrogate.data.io.reading import read


@pytest.fixture
def load(tmp_path):
    def load(content, name="obs [1] é=.csv", **settings):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **settings)

    return load
