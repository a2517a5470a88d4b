import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """Real and ray-traced test data, which is too large to keep in the repository."""
    if not DATA.is_dir():
        if os.environ.get("CI"):
            pytest.fail("the test data folder ../shared/data is missing")
        pytest.skip("needs the test data folder ../shared/data")
    return DATA
