import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are too large to keep in the repository."""
    folder = os.environ.get("SLOPELINE_RECORDINGS")
    if not folder:
        pytest.skip("set SLOPELINE_RECORDINGS to the folder of real recordings")
    return Path(folder).resolve()
