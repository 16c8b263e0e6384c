import pytest

from kan_pwa_plugin.errors import InputError
from kan_pwa_plugin.files import atomic_path


def test_a_nested_failure_names_the_real_target(tmp_path):
    failure = pytest.raises(InputError, match="out.onnx: File too large")
    with failure, atomic_path(tmp_path / "out.onnx") as scratch, atomic_path(scratch):
        raise OSError(27, "File too large")
    assert not list(tmp_path.iterdir())
