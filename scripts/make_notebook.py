"""Write examples/tutorial.ipynb from docs/tutorial.md. Run it after editing the page."""

import json
import re
from pathlib import Path
from typing import Any

from kan_pwa_plugin.files import write_bytes

ROOT = Path(__file__).parents[1]


def notebook(page: str) -> str:
    """``python`` and ``bash`` blocks become code cells. ``text`` blocks show their output, and are left out."""
    page = re.sub(r"^```text\n.*?^```\n\n?", "", page, flags=re.DOTALL | re.MULTILINE)
    parts = re.split(r"^```(python|bash)\n(.*?)^```\n", page, flags=re.DOTALL | re.MULTILINE)
    cells = [_prose(parts[0])]
    for language, code, prose in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        # A line that starts with "!" would run in a terminal, whose progress bars a notebook cannot erase.
        source = code if language == "python" else f"%%bash\n{code}"
        cells += [_cell("code", source) | {"execution_count": None, "outputs": []}, _prose(prose)]
    document = {
        "cells": [cell | {"id": f"cell-{index}"} for index, cell in enumerate(cells) if cell["source"]],
        "metadata": {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
            "language_info": {"name": "python"},
        },
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(document, indent=1, ensure_ascii=False) + "\n"


def _prose(text: str) -> dict[str, Any]:
    """The page's links start from docs/, and the notebook's from examples/."""
    return _cell("markdown", re.sub(r"\]\((?!https?:|#|\.\./)", "](../docs/", text))


def _cell(kind: str, source: str) -> dict[str, Any]:
    return {"cell_type": kind, "metadata": {}, "source": source.strip("\n").splitlines(keepends=True)}


if __name__ == "__main__":
    write_bytes(ROOT / "examples/tutorial.ipynb", notebook((ROOT / "docs/tutorial.md").read_text("utf-8")).encode())
