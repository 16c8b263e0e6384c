"""A limit on subproblems: it is kept, and it makes a search independent of the clock."""

import random
import time

import pytest

import kan_pwa_plugin as kp
from kan_pwa_plugin import tuning
from kan_pwa_plugin.branching import input_splitting, trees
from kan_pwa_plugin.milp.solvers import Solver
from kan_pwa_plugin.search import attempt
from tests.tools import assert_contains, attained, box_of, counted_work, rbf_network, searched, width

NETWORK = rbf_network([3, 5, 4, 1])
LOW, HIGH = attained(NETWORK, box_of(NETWORK, -1, 1))


def exceeds(*shares):
    """The property that the output passes its maximum by one of these shares of its range."""
    declared = "".join(f"(declare-const X_{i} Real)(assert (<= -1 X_{i} 1))" for i in range(3))
    cases = " ".join(
        f"(and (>= Y_0 {(HIGH + share * (HIGH - LOW)).item()}) (<= X_0 {1 - i / 1000}))"
        for i, share in enumerate(shares)
    )
    return f"{declared}(declare-const Y_0 Real)(assert (or {cases}))"


def with_both_clocks(run):
    """The result and the work of ``run``, by the true clock and by one that leaps by up to 100 s at each reading."""
    leaps, now = random.Random(0), [0.0]

    def distorted():
        now[0] += 10 ** leaps.uniform(-6, 2)
        return now[0]

    for clock in time.perf_counter, distorted:
        with pytest.MonkeyPatch.context() as patch, counted_work() as work:
            patch.setattr(time, "perf_counter", clock)
            result = run()
        yield result, work


@pytest.mark.parametrize(("method", "limit"), [("bab", 3000), ("milp", 12)])
def test_bounds_do_not_depend_on_the_clock(method, limit):
    (first, work), (second, again) = with_both_clocks(
        lambda: searched(NETWORK, -1, 1, method, gap=0, solver="highs", max_subproblems=limit)
    )
    assert first.to_dict() | {"seconds": second.seconds} == second.to_dict()
    assert work == again and first.status == "limit"
    assert method == "milp" or (work["neurons"] and work["inputs"])
    assert_contains(first, LOW, HIGH)


@pytest.mark.parametrize(
    ("share", "limit", "verdict"), [(0.01, 10**6, "unsat"), (0.01, 50, "unknown"), (-0.01, 50, "sat")]
)
def test_verdicts_do_not_depend_on_the_clock(share, limit, verdict):
    (first, work), (second, again) = with_both_clocks(
        lambda: kp.verify(NETWORK, exceeds(share), None, max_subproblems=limit)
    )
    assert first.verdict == second.verdict == verdict and first.notes == second.notes and work == again
    if verdict == "sat":
        assert first.counterexample.tolist() == second.counterexample.tolist()
    else:
        assert 0 < work.total() <= limit
    assert (f"the search stopped at max_subproblems={limit}" in first.notes) == (verdict == "unknown")


@pytest.mark.parametrize("limit", [1, 2, 3, 7, 33, 500])
def test_branching_keeps_the_limit(limit):
    with counted_work() as work:
        result = kp.bounds(NETWORK, -1, 1, "bab", gap=0, max_subproblems=limit)
    assert limit - 1 <= work.total() <= limit and result.status == "limit"
    assert_contains(result, LOW, HIGH)


def test_milps_are_granted_no_more_nodes_than_the_limit(monkeypatch):
    """HiGHS may pass its limit by a few nodes, so each MILP counts for at most what it was granted."""
    spent, minimise = [], Solver.minimise

    def watched(*arguments):
        answer, granted = minimise(*arguments), arguments[-2]
        assert sum(spent) + granted <= 9
        spent.append(min(granted, max(1, answer.nodes)))
        return answer

    monkeypatch.setattr(Solver, "minimise", watched)
    result = kp.bounds(NETWORK, -1, 1, "milp", gap=0, solver="highs", max_subproblems=9)
    assert len(spent) >= 2 and result.status == "limit"
    assert_contains(result, LOW, HIGH)


def test_the_cases_of_a_property_share_the_limit():
    with counted_work() as work:
        found = kp.verify(NETWORK, exceeds(0.01, 0.02, 0.03), None, max_subproblems=40)
    assert found.verdict == "unknown" and 39 <= work.total() <= 40


def test_the_status_names_what_ended_the_search():
    few, enough = (searched(NETWORK, -1, 1, "bab", gap=0.05, max_subproblems=limit) for limit in (10, 10**6))
    assert (few.status, enough.status) == ("limit", "optimal") and width(enough) < width(few)
    assert kp.bounds(NETWORK, -1, 1, "bab", timeout=0, max_subproblems=10).status == "timeout"
    assert kp.bounds(NETWORK, -1, 1, "crown", max_subproblems=10).status == "done"
    assert kp.verify(NETWORK, exceeds(0.01), 0, max_subproblems=10).verdict == "timed-out"


@pytest.mark.parametrize("limit", [0, -1, 2.5, float("nan"), float("inf"), "many", [3]])
def test_a_bad_limit_is_named(limit):
    with pytest.raises(kp.InputError, match="max_subproblems must be"):
        kp.bounds(NETWORK, -1, 1, "bab", max_subproblems=limit)
    with pytest.raises(kp.InputError, match="max_subproblems must be"):
        kp.verify(NETWORK, exceeds(1), max_subproblems=limit)


def test_auto_lirpa_s_milp_refuses_a_limit():
    with pytest.raises(kp.InputError, match="max_subproblems needs"):
        kp.bounds(NETWORK, -1, 1, "milp", engine="lirpa", max_subproblems=10)


@pytest.mark.parametrize("cases", [1, 3, 5])
def test_all_open_cases_together_stay_within_the_search_memory(cases, monkeypatch, torch_only):
    given, held = [], []
    pool, affine_pass, branch = trees.Pool, input_splitting.AffinePass, attempt.Attempt.branch
    monkeypatch.setattr("kan_pwa_plugin.search.decision._OPEN_CASES", 3)
    monkeypatch.setattr(trees, "Pool", lambda *a: given.append(a[1]) or pool(*a))
    monkeypatch.setattr(input_splitting, "AffinePass", lambda *a: given.append(a[2]) or affine_pass(*a))

    def watched(*arguments):
        """Add what a case's pools and caches are given when it opens, and take it off when it is decided."""
        given.clear()
        own = None
        for verdict in branch(*arguments):
            if own is None:
                held.append(own := sum(given))
                peaks.append((sum(held), len(held)))
            if verdict is not None:
                held.remove(own)
            yield verdict

    peaks = []
    monkeypatch.setattr(attempt.Attempt, "branch", watched)
    found = kp.verify(NETWORK, exceeds(*(0.02 + i / 1000 for i in range(cases))), None, max_subproblems=10**6)
    memory, at_once = max(peaks)
    assert found.verdict == "unsat" and len(peaks) == cases and at_once == min(cases, 3)
    assert 0.9 * tuning.SEARCH_MEMORY < memory <= tuning.SEARCH_MEMORY
