import os
from pathlib import Path

import pytest
from hypothesis.internal.conjecture import providers

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

# Hypothesis also draws the constants of whatever modules a worker has imported so far. With them,
# a seed would give other examples in each run.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("FMAFM_REFERENCE_DATA")
    if not folder:
        pytest.skip("FMAFM_REFERENCE_DATA does not name the folder of reference measurements")
    return Path(folder)


@pytest.fixture
def record_property(record_property):
    """Workers can send only plain values, not NumPy's."""
    return lambda name, value: record_property(name, str(value))
