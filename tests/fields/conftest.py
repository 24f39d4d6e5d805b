import pytest

from tests.fields.ensembles import ensemble, quick_fit


@pytest.fixture(scope="session")
def emulator():
    """The published method on ten members of four days."""
    return quick_fit(ensemble())


@pytest.fixture(scope="session")
def shared():
    """A model that can go past its window of eight days."""
    return quick_fit(ensemble(6, 8), method="auto", share=True)


@pytest.fixture
def held_out():
    return ensemble(3, seed=1)
