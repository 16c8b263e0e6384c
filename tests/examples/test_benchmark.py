import numpy as np
from benchmark import markdown
from benchmarks import cost, tightness
from benchmarks.peer import peer_bounds
from benchmarks.queries import Query, untrained


def small_query():
    network = untrained([2, 3, 1])
    y = network(np.random.default_rng(0).uniform(-0.3, 0.3, (20000, 2)))
    return Query("small", network, np.zeros(2), 0.3, np.array([y.min(0), y.max(0)]), paper_width=1.0)


def test_the_peer_bounds_the_same_function():
    query = small_query()
    lower, upper, _ = peer_bounds(query, "CROWN")
    assert 1 <= query.overshoot(lower, upper) < 100


def test_the_sections_report_sound_overshoots(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tightness, "queries", lambda _folder: [small_query()])
    monkeypatch.setattr(cost, "named", lambda *_: untrained([4, 2, 1]))
    rows = list(tightness.searches(None, 1))
    assert all(1 <= row["overshoot"] < 1.2 for row in rows) and "| bab |" in markdown(rows)
    assert len(list(cost.tables(None, 1))) == 3  # it compares NumPy's errors with the batched ones
