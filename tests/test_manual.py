"""The examples of the README and the manual run as they stand, page by page."""

import os
import re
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


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in kp.__all__:
        assert callable(getattr(kp, name)) and f"`{name}" in page, name
