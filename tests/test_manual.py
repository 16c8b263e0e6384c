"""The examples of the README and the manual run as they stand, page by page, and so does the notebook."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kan_pwa_plugin as kp
from kan_pwa_plugin.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These have tests of their own, which also check the results.
CHECKED_ELSEWHERE = {"auto-lirpa.md", "networks.md"}


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page.name not in CHECKED_ELSEWHERE], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif page.name != "README.md" and re.fullmatch(r"(kan-pwa [\w ,./=-]+\n)+", code):
            for line in code.splitlines():  # in this process, since importing torch takes longer than the commands
                with pytest.raises(SystemExit) as ended:
                    main(line.split()[1:])
                assert ended.value.code == 0, line
        else:
            done = subprocess.run(["bash", "-euc", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        other = page.parent / target if target else page
        assert other.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", other.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_notebook_is_the_tutorial():
    page, stored = ROOT / "docs" / "tutorial.md", (ROOT / "examples" / "tutorial.ipynb").read_text("utf-8")
    made = runpy.run_path(str(ROOT / "scripts" / "make_notebook.py"))["notebook"](page.read_text("utf-8"))
    assert stored == made, "run scripts/make_notebook.py"
    assert notebook_blocks() == blocks(page)


def notebook_blocks():
    cells = json.loads((ROOT / "examples" / "tutorial.ipynb").read_text("utf-8"))["cells"]
    codes = ["".join(cell["source"]) + "\n" for cell in cells if cell["cell_type"] == "code"]
    return [("bash" if code.startswith("%%bash\n") else "python", code.removeprefix("%%bash\n")) for code in codes]


# What the tutorial's text says of its results, checked against the reader's own module.
TUTORIAL_CLAIMS = """
assert kp.__file__.startswith(sys.argv[1]), kp.__file__
assert loss < 0.02 * y.var()
points = lower + (upper - lower) * torch.rand(5000, 4, dtype=torch.float64)
values = model.double()(points).detach()
assert quick.lower < tight.lower <= values.min().item() and values.max().item() <= tight.upper < quick.upper
assert tight.status == "optimal" and tight.attained_upper > 1.2
assert (safe.verdict, unsafe.verdict) == ("unsat", "sat")
assert model(torch.tensor(unsafe.counterexample)[None]) >= 1.2
assert (abstraction(points) - values).abs().max().item() <= abstraction.error_bound < 0.1
assert low <= values.min() and values.max() <= high
"""


def test_the_notebook_runs_from_a_wheel_in_an_empty_folder(tmp_path):
    def run(*arguments, **options):
        done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    source, installed, empty = tmp_path / "source", tmp_path / "installed", tmp_path / "empty"
    shutil.copytree(ROOT / "kan_pwa_plugin", source / "kan_pwa_plugin", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "setup.cfg", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    offline = "--no-deps", "--no-index", "--no-cache-dir"
    run("-m", "pip", "wheel", *offline, "--no-build-isolation", "--wheel-dir", tmp_path, source)
    run("-m", "pip", "install", *offline, "--no-compile", "--target", installed, *tmp_path.glob("*.whl"))
    assert (installed / "kan_pwa_plugin" / "py.typed").exists()

    cells = [
        code if language == "python" else f"subprocess.run(['bash', '-euc', {code!r}], check=True)"
        for language, code in notebook_blocks()
    ]
    empty.mkdir()
    environment = os.environ | {
        "NUMBA_DISABLE_JIT": "1",  # a new installation would compile its kernels again, which takes a minute
        "PATH": f"{installed / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": f"{installed}{os.pathsep}{os.environ.get('PYTHONPATH', '')}",
    }
    script = "\n".join(["import subprocess, sys", *cells, TUTORIAL_CLAIMS])
    assert "unsat" in run("-c", script, installed, cwd=empty, env=environment).splitlines()


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in kp.__all__:
        assert callable(getattr(kp, name)) and f"`{name}" in page, name
