import pytest

import wscjax as wsc


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return wsc.read_complex(tmp_path / name, **options)

    return read
