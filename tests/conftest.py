import os
from pathlib import Path

import pytest


@pytest.fixture
def data():
    folder = os.environ.get("DISTKRYLOV_TEST_DATA")
    if not folder:
        pytest.skip("DISTKRYLOV_TEST_DATA does not name the folder of public benchmark data")
    return Path(folder)
