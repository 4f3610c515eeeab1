import pytest

from fho.runs.reader import read_run
from fho.runs.run import Request


@pytest.fixture
def read(tmp_path):
    """Read the given text or bytes as a file, or a dict of them as a folder."""

    def read(content, columns=("S",), **data):
        files = content if isinstance(content, dict) else {"run.csv": content}
        for name, text in files.items():
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        request = Request({name: f"measurements.{name}" for name in columns}, **data)
        return read_run(tmp_path if isinstance(content, dict) else tmp_path / "run.csv", request)

    return read


@pytest.fixture
def samples(read):
    """The (time, value) pairs of one column."""

    def samples(content, column="S", **data):
        series = read(content, [column], **data).columns[column]
        return list(zip(series.t.tolist(), series.values.tolist(), strict=True))

    return samples
