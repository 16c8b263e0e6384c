"""The commands, as a user runs them."""

import inspect
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import kan_pwa_plugin as kp
from kan_pwa_plugin.api import comparison, models
from kan_pwa_plugin.cli import commands
from kan_pwa_plugin.cli.output import above, below
from kan_pwa_plugin.formats.onnx.trace import HANDLERS
from kan_pwa_plugin.properties.vnnlib import read_property
from tests.families.models import FAMILIES


def test_help_and_capabilities_need_no_torch():
    lines = [["--help"], ["--name"], ["--version"], ["supports", "--vnnlib-versions"]]
    lines += [[name, "--help"] for name in commands.commands]
    script = (
        f"import sys; from kan_pwa_plugin.cli import commands\nfor line in {lines}:\n"
        "    commands.main(line, standalone_mode=False)\nsys.exit('torch' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert f"\nkan-pwa-plugin\n{kp.__version__}\n1.0\n2.0\n" in printed


def test_supports_lists_the_readers_operators(cli):
    assert cli("supports --onnx-operators").out.split() == sorted(name for name in HANDLERS if "::" not in name)


@pytest.mark.parametrize("name", ["bounds", "abstract", "certify"])
def test_commands_have_every_option_of_their_function(name):
    wanted = {*inspect.signature(getattr(kp, name)).parameters, *inspect.signature(kp.load).parameters}
    assert wanted - {"source", "example_input"} <= {option.name for option in commands.commands[name].params}


def test_bounds_are_the_librarys(cli):
    Path("upper.csv").write_text("x0;x1\n0,3;0,5\n", encoding="utf-16")
    expected = kp.bounds("demo.onnx", [-0.1, -0.5], [0.3, 0.5]).to_dict()
    for box in ("--lower -0.1,-0.5 --upper upper.csv", "--center 0.1,0 --radius 0.2,0.5"):
        printed = json.loads(cli(f"bounds demo.onnx {box} --json").out)
        assert printed.keys() == expected.keys()
        assert (printed["lower"], printed["upper"]) == (expected["lower"], expected["upper"])
    assert above(expected["upper"][0]) in cli("bounds demo.onnx --lower -0.1,-0.5 --upper 0.3,0.5").out
    printed = json.loads(cli("bounds demo.onnx --spec holds.vnnlib --specs -2 --constraints 1,1,0 --json").out)
    assert printed["upper"] == kp.bounds("demo.onnx", -0.5, 0.5, specs=[-2], constraints=([1, 1], 0)).upper.tolist()


def test_printed_bounds_are_rounded_outward():
    for value in np.random.default_rng(0).standard_cauchy(200) ** 9:
        assert float(below(value, 3)) < value < float(above(value, 3))


def test_export_and_inspect_a_checkpoint(cli):
    torch.save(FAMILIES["fastkan"](2, 0).state_dict(), "model.pt")
    assert "override with --rbf-width" in cli("inspect model.pt").out
    assert "--rbf-width" not in cli("inspect model.pt --rbf-width 0.5").out
    assert cli("export model.pt -o model.onnx --rbf-width 0.5,0.75").code == 0
    expected = kp.load("model.pt", rbf_width=[0.5, 0.75])([0.1, 0.9])
    assert kp.load("model.onnx")([0.1, 0.9]) == pytest.approx(expected, abs=1e-5)


def test_an_abstraction_is_saved_described_and_used(cli):
    made = json.loads(cli("abstract demo.onnx --spec holds.vnnlib -o a.onnx --errors inputs --pieces 8 --json").out)
    assert made["files"] == ["a.onnx", "a.vnnlib"] and made["pieces"] <= 8 * made["units"]
    assert (
        read_property("a.vnnlib").inputs.size
        == onnx.load("a.onnx").graph.input[0].type.tensor_type.shape.dim[1].dim_value
    )
    assert "[-0.5, 0.5] for every input" in cli("inspect a.onnx").out
    assert "outside the abstraction's domain" in cli("bounds a.onnx --radius 0.6").err
    compared = json.loads(cli("compare a.onnx --radius 0.001 --timeout 900 --json").out)
    assert [row["on"] for row in compared["rows"]] == ["saved"] * 5 and compared["attained_lower"] is None
    assert {row["status"] for row in compared["rows"]} <= {"done", "optimal"}


def test_compare(cli):
    compared = json.loads(cli("compare demo.onnx --radius 0.01 --pieces 2 --timeout 900 --json").out)
    assert len({(row["method"], row["on"]) for row in compared["rows"]}) == 14
    for row in compared["rows"]:
        assert row["status"] in ("done", "optimal")
        assert row["lower"] <= compared["attained_lower"] <= compared["attained_upper"] <= row["upper"]


def test_compare_fits_the_terminal_even_with_no_time(cli):
    kp.export(torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 40)), "wide.onnx")
    printed = cli("compare wide.onnx --radius 1e6 --timeout 0")
    assert max(map(len, printed.out.split("\n"))) <= 80 and "40 outputs" in printed.out
    assert "Bounding by bab" in printed.err


def test_verify_and_replay(cli):
    assert cli("verify holds.vnnlib --network demo.onnx --timeout 900")[:2] == (0, "unsat\n")
    printed = cli("verify fails.vnnlib --network demo=demo.onnx --timeout 900 --results found.txt").out.split("\n")
    assert printed[:2] == ["sat", "X real [1,2]"] and float(printed[5]) >= 0.8
    assert cli("replay fails.vnnlib --network demo.onnx --counterexample found.txt").out.split("\n") == printed
    assert cli("replay holds.vnnlib --network demo.onnx --counterexample found.txt")[:2] == (1, "unknown\n")
    assert cli("verify holds.vnnlib --network demo.onnx --timeout 0 --results found.txt").out == "timed-out\n"
    assert Path("found.txt").read_text() == "timeout\n"


def test_run_and_certify(cli):
    Path("instances.csv").write_text("demo.onnx,holds.vnnlib,900\ndemo.onnx,fails.vnnlib,900\n")
    assert cli("run instances.csv -o r.csv --workers 0").out == "2 instances: 1 unsat, 1 sat\n"
    assert "2 from an earlier run" in cli("run instances.csv -o r.csv").out
    line = "certify demo.onnx points.csv --radius 0.1 --largest --clip -1,1 --timeout 900 --workers 0"
    expected = kp.certify("demo.onnx", "points.csv", 0.1, largest=True, clip=(-1, 1), timeout=900, workers=0)
    assert json.loads(cli(f"{line} --json").out)["radii"] == expected.radii.tolist()
    assert f"{expected.certified_accuracy:.0%}" in cli(line).out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bounds demo.onnx", "give one box"),
        ("bounds demo.onnx --radius 1 --lower 0", "give one box"),
        ("bounds demo.onnx --radius -1", "negative"),
        ("bounds demo.onnx --radius nan", "finite"),
        ("bounds demo.onnx --lower 1 --upper 0", "above upper"),
        ("bounds demo.onnx --lower 0,0,0 --upper 1", "3 values"),
        ("bounds demo.onnx --radius 1 --outputs 1", "outputs"),
        ("bounds demo.onnx --radius 1 --outputs x", "whole numbers"),
        ("bounds demo.onnx --radius 1 --method best", "'best'"),
        ("bounds demo.onnx --radius 1 --constraints 1,1", "its limit"),
        ("bounds missing.onnx --radius 1", "missing.onnx"),
        ("bounds points.csv --radius 1", "points.csv"),
        ("compare demo.onnx --radius 1 --pieces 0.5", "below one piece"),
        ("abstract demo.onnx --radius 1 --budget 1 -o a.onnx", "below one piece"),
        ("abstract demo.onnx --radius 1 -o ./demo.onnx", "overwrite"),
        ("abstract demo.onnx --spec holds.vnnlib --errors inputs -o holds.onnx", "overwrite"),
        ("export demo.onnx -o link.onnx", "overwrite"),
        ("export demo.onnx -o nowhere/a.onnx", "folder"),
        ("verify fails.vnnlib --network other=demo.onnx", "'demo', not 'other'"),
        ("verify fails.vnnlib --network demo.onnx --network demo.onnx", "one network"),
        ("verify demo.onnx --network demo.onnx", "not a text file"),
        ("verify fails.vnnlib --network demo.onnx --results fails.vnnlib", "overwrite"),
        ("run instances.csv -o instances.csv", "overwrite"),
        ("run instances.csv -o holds.vnnlib", "not a results file"),
        ("certify demo.onnx points.csv --radius 0.1 --clip 0,1 -o r.csv", "clipping range"),
        ("supports --everything", "must be one of"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(cli, line, message):
    os.symlink("demo.onnx", "link.onnx")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = cli(line)
    (error,) = [line for line in err.splitlines() if not line.endswith(" ...")]
    assert (code, out) == (2, "") and error.startswith("Error: ") and message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_names_stay_text(cli):
    name = "[bold]a[red]\x1b[2J:smile:.onnx"
    for outcome in (cli("inspect", name), cli("export demo.onnx -o", name)):
        assert r"[bold]a[red]\x1b[2J:smile:.onnx" in outcome.out + outcome.err


def test_ctrl_c(cli, monkeypatch):
    def interrupting(function):
        def call(*arguments, **options):
            signal.raise_signal(signal.SIGINT)
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(comparison, "bounds", interrupting(kp.bounds))
    monkeypatch.setattr(models, "build", interrupting(models.build))
    (row,) = json.loads(cli("compare demo.onnx --radius 1 --json").out)["rows"]
    assert cli("abstract demo.onnx --radius 1 -o a.onnx").code == 130
    assert row["status"] == "interrupted" and not list(Path().glob("*a.onnx")) + list(Path().glob(".*"))
