import pytest


def pytest_itemcollected(item):
    for category in "DeprecationWarning", "FutureWarning":  # auto_LiRPA's use of TorchScript
        item.add_marker(pytest.mark.filterwarnings(f"ignore::{category}"))
