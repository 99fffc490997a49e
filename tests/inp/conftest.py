import pytest

from hydro_opt.files.inp import read_model
from hydro_opt.workers.worker import Worker


class Reader:
    """Reads models with one worker, which is replaced when a model has crashed it."""

    def __init__(self, folder):
        self.path = folder / "model.inp"
        self.worker = Worker()

    def __call__(self, source):
        if self.worker.closed:
            self.worker = Worker()
        if isinstance(source, str | bytes):
            self.path.write_bytes(source.encode() if isinstance(source, str) else source)
            source = self.path
        return read_model(source, self.worker)


@pytest.fixture(scope="package")
def read(tmp_path_factory):
    """Read a model from its text, its bytes, its path or a WNTR model."""
    reader = Reader(tmp_path_factory.mktemp("models"))
    yield reader
    reader.worker.close()
