"""How Gurobi is run: Ctrl-C stays ours, and a call checks out one licence."""

import signal
import threading

import gurobipy

import kan_pwa_plugin as kp
from kan_pwa_plugin.milp import gurobi
from tests.tools import assert_contains, attained, box_of, rbf_network


def test_ctrl_c_inside_a_solve_ends_the_search_in_silence(monkeypatch, capfd):
    gurobi.has_gpu()

    class Interrupted(gurobipy.Model):
        def optimize(self, callback):
            waiting = [signal.SIGINT]

            def interrupt(model, where):
                while waiting:
                    signal.pthread_kill(threading.main_thread().ident, waiting.pop())
                    threading.Event().wait(0.3)
                callback(model, where)

            super().optimize(interrupt)

    monkeypatch.setattr(gurobipy, "Model", Interrupted)
    network = rbf_network([2, 4, 3, 1])
    result = kp.bounds(network, -1, 1, "milp", solver="gurobi", gap=0, max_subproblems=10**5)
    assert_contains(result, *attained(network, box_of(network, -1, 1)))
    assert result.status == "interrupted" and capfd.readouterr().out == ""


def test_one_environment_serves_all_solves_and_is_closed(monkeypatch):
    gurobi.has_gpu()
    environments, solve, closed = [], gurobi.solve, []

    class Watched(gurobipy.Env):
        def close(self):
            closed.append(self)
            super().close()

    monkeypatch.setattr(gurobipy, "Env", Watched)
    monkeypatch.setattr(gurobi, "solve", lambda *given: environments.append(given[-1]) or solve(*given))
    kp.bounds(rbf_network([2, 3, 2]), -1, 1, "milp", solver="gurobi", gap=1e-2, max_subproblems=400)
    assert len(environments) > 1 and set(map(id, environments)) == {id(closed[0])}
