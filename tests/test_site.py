"""The site builds strictly, lists every public name, and needs nothing from the network."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kan_pwa_plugin as kp
from kan_pwa_plugin import lirpa

ROOT = Path(__file__).parents[1]


def build(root, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    return subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    done = build(ROOT, folder := tmp_path_factory.mktemp("site"))
    assert done.returncode == 0, done.stderr
    return folder


def test_the_site_is_whole_and_self_contained(site):
    headings = re.findall(r'<h[34] id="kan_pwa_plugin[\w.]*\.(\w+)"', (site / "reference.html").read_text("utf-8"))
    assert set(headings) >= {*kp.__all__, *lirpa.__all__, "Robustness", "InstanceResults", "Summary", "save"}
    assert 'href="examples/tutorial.ipynb"' in (site / "tutorial.html").read_text("utf-8")
    assert (site / "examples/tutorial.ipynb").read_bytes() == (ROOT / "examples/tutorial.ipynb").read_bytes()
    for page in site.glob("*.html"):
        assert not re.findall(r'<(?:script|link|img)\b[^>]*="(?:https?:)?//[^>]*', page.read_text("utf-8")), page.name


def test_a_broken_link_fails_the_build(tmp_path):
    for name in "docs", "scripts", "examples", "kan_pwa_plugin":
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in "mkdocs.yml", "README.md":
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "docs/reference.md").write_text("# Links\n\n[file](../examples/absent.py), [part](cli.md#absent)\n")
    done = build(tmp_path, tmp_path / "site")
    assert (
        done.returncode and re.search("WARNING.*absent.py", done.stderr) and re.search("WARNING.*#absent", done.stderr)
    )
