"""The cache never stands between a user and an answer. The quickest kernel stands for all."""

import numba
import numpy as np
import pytest

from kan_pwa_plugin.kernels import cache

CALLS = ["lanes.dot"], lambda types: [(types.float64[::1], types.int64) * 2 + (types.int64,)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    from kan_pwa_plugin.kernels import lanes

    monkeypatch.setattr(lanes, "dot", lanes.dot.py_func)
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def compiles():
    (dot,) = cache.jitted("small", *CALLS)
    x = np.arange(8.0)
    assert dot(x, 0, x, 0, 8) == 140
    return bool(dot.stats.cache_misses)


DAMAGES = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: data[:2000] + bytes(500) + data[2500:],
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_archive_is_replaced(damage, folder):
    assert compiles() and not compiles()
    (folder / "small.zip").write_bytes(DAMAGES[damage]((folder / "small.zip").read_bytes()))
    assert not cache.is_sound("small") and compiles() and not compiles()


def test_a_moved_cache_serves(folder, monkeypatch):
    assert compiles()
    moved = folder.rename(folder.with_name("moved"))
    monkeypatch.setattr(cache, "folder", lambda: moved)
    assert not compiles()


def test_a_full_disk_costs_only_the_cache(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", full)
    assert compiles() and not cache.is_sound("small")
