import numpy as np
import torch
from benchmark import markdown
from benchmarks import converter, cost, speed, tightness
from benchmarks.peer import RawLayer, peer_bounds
from benchmarks.queries import Query, untrained

from kan_pwa_plugin.lirpa.host import is_legacy


def small_query():
    network = untrained([2, 3, 1])
    y = network(np.random.default_rng(0).uniform(-0.3, 0.3, (20000, 2)))
    return Query("small", network, np.zeros(2), 0.3, np.array([y.min(0), y.max(0)]), paper_width=1.0)


def test_the_peer_bounds_the_same_function():
    query = small_query()
    x = torch.linspace(-1, 1, 20).reshape(10, 2)
    raw = torch.nn.Sequential(*map(RawLayer, query.network.layers.values()))
    torch.testing.assert_close(raw(x), query.network(x))
    if not is_legacy():
        assert 1 <= query.overshoot(*peer_bounds(query, "CROWN")[:2]) < 100


def test_the_sections_report_sound_overshoots(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tightness, "queries", lambda _folder: [small_query()])
    monkeypatch.setattr(cost, "named", lambda *_: untrained([4, 2, 1]))
    rows = list(tightness.searches(None, 1))
    assert all(1 <= row["overshoot"] < 1.2 for row in rows) and "| bab |" in markdown(rows)
    assert len(list(cost.tables(None, 1))) == 3  # it compares NumPy's errors with the batched ones


def test_the_converters_sections(monkeypatch):
    monkeypatch.setattr(converter, "queries", lambda _folder: [small_query()] * 2)
    (row,), (coarse, fine) = converter.relus(None, 1), converter.once(None, 1, (2, 40))
    assert row["sampled error"] <= row["error_bound"] and 1 <= fine["overshoot"] < coarse["overshoot"]


def test_the_kernels_are_timed_on_the_same_bounds_as_the_reference(monkeypatch):
    monkeypatch.setattr(speed, "_SHAPES", {"small": [3, 4, 1]})
    (row,) = speed.kernels(None, 1)
    assert 0 < abs(row["width, kernels"] / row["width, PyTorch"] - 1) < 0.01
