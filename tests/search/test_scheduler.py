from itertools import count
from types import SimpleNamespace

import pytest

from kan_pwa_plugin import clock
from kan_pwa_plugin.branching.effort import Effort
from kan_pwa_plugin.clock import Deadline
from kan_pwa_plugin.search.scheduler import take_turns


@pytest.mark.parametrize("workers", [1, 2])
def test_time_that_others_leave_goes_to_the_unfinished(workers, monkeypatch):
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=count(step=1e-3).__next__))
    shares = {spec: [] for spec in range(6)}

    def work(spec, effort):
        deadline = effort.deadline
        shares[spec].append(deadline.remaining)
        return spec > 1 or (spec == 0 and deadline.remaining > 2500)

    assert take_turns(list(shares), work, SimpleNamespace(workers=workers), Effort(Deadline(6000))) == [1]
    assert shares[0] == pytest.approx([1000 * workers, 3000 * workers], rel=0.01)
    assert all(len(shares[spec]) == 1 for spec in range(2, 6))


def test_no_time_leaves_all_unfinished():
    assert take_turns([2, 0], pytest.fail, SimpleNamespace(workers=2), Effort(Deadline(0))) == [2, 0]
