import pytest

import pp_security as pps


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as case.<suffix>, and read that."""

    def save_and_read(content, suffix, **options):
        path = tmp_path / f"case.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pps.read_net(path, **options)

    return save_and_read
