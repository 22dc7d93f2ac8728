import pytest

from slopeline import core
from slopeline.core import twin


@pytest.fixture
def use_twin(monkeypatch):
    """Call it to go on with the NumPy core."""

    def switch():
        for name in vars(core).keys() & vars(twin).keys():
            if callable(getattr(twin, name)):
                monkeypatch.setattr(core, name, getattr(twin, name))

    return switch


@pytest.fixture(params=["c", "numpy"])
def each_core(request, use_twin):
    if request.param == "numpy":
        use_twin()
    elif core.NAME != "c":
        pytest.skip("the C core is not built")
