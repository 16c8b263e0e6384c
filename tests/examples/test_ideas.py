"""The pictures of docs/how-it-works.md can be drawn again, and their bands are what the page says."""

from pathlib import Path

import draw_ideas
import numpy as np


def test_the_band_of_a_parabola_is_its_chord_and_its_tangent():
    z = np.linspace(0, 2, 101)
    np.testing.assert_allclose(draw_ideas.band(z, z**2), [2 * z - 1, 2 * z], atol=1e-12)


def test_every_picture_of_the_page_is_drawn(tmp_path):
    draw_ideas.main(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "how-it-works.md").read_text("utf-8")
    assert sum(f"(images/{path.name})" in page for path in tmp_path.iterdir()) == page.count("![") == 3
