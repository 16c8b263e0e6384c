"""Properties of several networks, and verdicts that say no more than was checked."""

import shutil
from pathlib import Path

import pytest

import kan_pwa_plugin as kp

DATA = Path(__file__).parents[1] / "data" / "results.v2"
#: f(x) = x and g(x) = 2x, and the property asks whether g exceeds f.
PAIR = (DATA / "pair.vnnlib").read_text()
THIRD = "(declare-network h (equal-to f) (declare-input C real [1]) (declare-output D real [1]))"
TRIPLE = PAIR.replace("(assert", f"{THIRD}(assert", 1)
BOTH = "--network f=f.onnx --network g=g.onnx"


@pytest.fixture
def verify(cli):
    shutil.copytree(DATA, ".", dirs_exist_ok=True)

    def run(options, text=PAIR):
        Path("q.vnnlib").write_text(text)
        return cli(f"verify q.vnnlib {options}")

    return run


@pytest.mark.parametrize(
    ("options", "text", "cause"),
    [
        ("--network f=f.onnx", PAIR, "no model was given for g"),
        ("--network f.onnx", PAIR, "no model was given for g"),
        ("--network typo=f.onnx", PAIR, "given for 'typo'"),
        ("--network f=f.onnx --network f=g.onnx", PAIR, "'f' twice"),
        (f"{BOTH} --network g.onnx", PAIR, "3 models"),
        (BOTH, PAIR.replace("A real", "A float16"), "float16 input"),
        (BOTH, PAIR.replace("B real", "B float64"), "float64 output"),
        (f"{BOTH} --network h=g.onnx", TRIPLE, "their models differ"),
        (BOTH, TRIPLE.replace("equal-to", "isomorphic-to"), "no model was given for h"),
        (BOTH, TRIPLE.replace("equal-to f", "equal-to k"), "declared before"),
    ],
)
def test_every_network_needs_its_own_model(verify, options, text, cause):
    outcome = verify(options, text)
    assert (outcome.code, outcome.out) == (2, "") and cause in outcome.err


@pytest.mark.parametrize("third", ["(== C[0] A[0])", "(<= 3 C[0] 4)"])
def test_three_networks_are_listed_as_declared_and_replayed(verify, cli, third):
    words = verify(f"{BOTH} --results out", f"{TRIPLE}(assert {third})").out.splitlines()
    assert words[0] == "sat" and [line[0] for line in words[1::2]] == list("XYABCD")
    x, y, a, b, c, d = map(float, words[2::2])
    assert (y, a, b, d) == (x, x, 2 * x, c) and (c == x if "==" in third else 3 <= c <= 4)
    assert cli(f"replay q.vnnlib {BOTH} --counterexample out").out.splitlines() == words
    assert verify(BOTH, f"{TRIPLE}(assert {third})(assert (<= D[0] (- Y[0] 0.01)))").out == "unsat\n"


def test_models_are_matched_by_name_and_one_for_all_is_noted(verify, cli):
    assert cli("verify pair.vnnlib --network", "[('g', 'f.onnx'), ('f', 'g.onnx')]").out == "unsat\n"
    assert "one model was given" in kp.verify("f.onnx", PAIR).notes[0]
    with pytest.raises(kp.InputError, match="given for 'typo'"):
        kp.verify({"typo": "f.onnx"}, PAIR)


def test_a_verdict_is_true_only_if_proved_and_says_over_which_numbers(verify):
    proved, broken = (kp.verify(model, "single.vnnlib") for model in ("f.onnx", "g.onnx"))
    assert proved and "float32" in proved.notes[0]
    assert not broken and not kp.verify("f.onnx", "single.vnnlib", timeout=0)


@pytest.mark.parametrize(
    "fault", ["--network none.onnx", "--network pair.vnnlib", "--timeout soon", "--unknown", "--device", ""]
)
def test_a_failure_leaves_no_earlier_verdict(verify, fault):
    Path("out").write_text("unsat\n")
    assert verify(f"--results out {fault}").code == 2 and Path("out").read_text() == "error\n"


def test_only_a_verdict_is_cleared(verify):
    assert verify("--results f.onnx").code == 2 and Path("f.onnx").read_bytes() == (DATA / "f.onnx").read_bytes()


def test_commands_say_which_lines_they_read(cli):
    Path("data.csv").write_text("My points\nx0,x1,label\n0.5,0,1\n")
    assert (
        "read 1 of 3 lines, and skipped line 1 (a title)"
        in cli("certify demo.onnx data.csv --radius 0 --workers 0").err
    )
    Path("centre.csv").write_text("0.5\n# 0.7\n0.25\n")
    assert "line 2 (a comment)" in cli("bounds demo.onnx --radius 0.1 --center centre.csv --method ibp").err
