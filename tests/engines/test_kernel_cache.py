"""A kernel compiles afresh when its cache on disk fails."""

import errno
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from pennylane_fockgrad.engines.kernels.threads import kernel


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """A function that makes the same kernel anew, as each process does."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (source := tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    function = runpy.run_path(str(source), run_name="math")["double"]
    return lambda: kernel(function)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_file_is_replaced(fresh_kernel, tmp_path, suffix, share):
    fresh_kernel()(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    for hits in (0, 1):
        double = fresh_kernel()
        assert double(21) == 42
        assert sum(double.stats.cache_hits.values()) == hits


def test_a_full_disk(fresh_kernel, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert fresh_kernel()(21) == 42
    assert not list(tmp_path.rglob("*.nb?"))
