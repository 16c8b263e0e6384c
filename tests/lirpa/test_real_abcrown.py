"""α,β-CROWN itself, if KAN_PWA_ABCROWN names a checkout and KAN_PWA_AUTO_LIRPA one of auto_LiRPA 0.7."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import kan_pwa_plugin as kp
from tests.tools import attained, box_of, rbf_network

CHECKOUT, EXAMPLES = os.environ.get("KAN_PWA_ABCROWN"), Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.skipif(not CHECKOUT, reason="needs α,β-CROWN: set KAN_PWA_ABCROWN to a checkout")
LOADER = 'model:\n  onnx_loader: Customized("kan_pwa_plugin.lirpa", "abcrown_loader")\ngeneral: {device: cpu}\n'


def run(*arguments, cwd):
    verifier = Path(CHECKOUT) / "complete_verifier"
    paths = os.pathsep.join([CHECKOUT, os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, *(str(part).replace("ABCROWN", str(verifier / "abcrown.py")) for part in arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True, input=""
    )
    return done.stdout + done.stderr


def verdict(text):
    return re.findall(r"^Result: (\S+)", text, re.M) or text[-2000:]


@pytest.mark.parametrize(("name", "expected"), [("holds", "unsat"), ("fails", "sat")])
@pytest.mark.parametrize("abstracted", [False, True])
def test_the_shipped_configuration(name, expected, abstracted, tmp_path):
    model, folder = EXAMPLES / "demo.onnx", EXAMPLES / "abcrown"
    if abstracted:
        kp.abstract(model, -1, 1, pieces=16).save(model := tmp_path / "demo.pwa.onnx")
    files = "--config", folder / "config.yaml", "--onnx_path", model, "--vnnlib_path", folder / f"{name}.vnnlib"
    assert verdict(run("ABCROWN", *files, cwd=tmp_path)) == [expected]


@pytest.mark.parametrize(
    "options",
    ["", "--branching_method nonlinear", "--enable_input_split --branching_method sb --bound_prop_method crown"],
)
def test_each_way_of_branching_proves_what_the_root_cannot(options, tmp_path):
    network = rbf_network([3, 6, 4, 1])
    (low,), (high,) = attained(network, box_of(network, -1, 1))
    # Each limit lies between the true maximum and the bound that its kind of branching starts from.
    limit = high + 0.03 * (high - low) if "input" in options else 1.82
    kp.export(network, tmp_path / "net.onnx")
    lines = [
        f"(declare-const X_{i} Real)\n(assert (>= X_{i} -1))\n(assert (<= X_{i} 1))" for i in range(network.inputs)
    ]
    lines += ["(declare-const Y_0 Real)", f"(assert (>= Y_0 {limit:.6f}))"]
    (tmp_path / "p.vnnlib").write_text("\n".join(lines) + "\n")
    (tmp_path / "c.yaml").write_text(LOADER + "attack: {pgd_order: skip}\n")
    arguments = "ABCROWN", "--config", "c.yaml", "--onnx_path", "net.onnx", "--vnnlib_path", "p.vnnlib"
    assert verdict(run(*arguments, *options.split(), cwd=tmp_path)) == ["unsat"]
    # The same run, stopped before its first split.
    stop = "--max_iterations 0" if "input" in options else "--complete_verifier skip"
    assert verdict(run(*arguments, *options.split(), *stop.split(), cwd=tmp_path)) in (["timeout"], ["unknown"])


@pytest.mark.parametrize("option", ["--disable_nonlinear_split", "--complete_verifier mip"])
def test_a_setting_that_cannot_work_is_refused_by_name(option, tmp_path):
    (tmp_path / "c.yaml").write_text(LOADER)
    files = "--onnx_path", EXAMPLES / "demo.onnx", "--vnnlib_path", EXAMPLES / "abcrown/holds.vnnlib"
    text = run("ABCROWN", "--config", "c.yaml", *files, *option.split(), cwd=tmp_path)
    assert re.search(r"setting \S+(nonlinear_split.disable: True|complete_verifier: mip) cannot work", text)


def test_the_python_api(tmp_path):
    assert verdict(run(EXAMPLES / "abcrown/python_api.py", cwd=tmp_path))[-1] in ("verified", "safe")
