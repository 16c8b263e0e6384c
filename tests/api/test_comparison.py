"""What a comparison charges to a method."""

from kan_pwa_plugin.api.comparison import compare
from kan_pwa_plugin.kernels import compilation
from tests.tools import rbf_network


def test_the_kernels_are_compiled_before_any_row_starts(monkeypatch, tmp_path):
    events, code = [], compilation._loaded[0]
    monkeypatch.setattr(compilation, "_loaded", [])
    monkeypatch.setattr(compilation.cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(compilation, "_load", lambda: events.append("compiled") or code)
    monkeypatch.setattr(compilation, "_compile_elsewhere", lambda: events.append("left to another process"))
    compare(rbf_network([1, 1]), 0, 0.01, timeout=900, solver="highs", announce=events.append)
    assert events[:2] == ["compiled", "Bounding by ibp (curves)"] and "left to another process" not in events
