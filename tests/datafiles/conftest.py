import pytest

from stationioc.datafiles import TableOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as the table t.csv."""

    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, TableOptions(**options))

    return read
