import pytest
import torch
from kernel_launches import recorded_launches


@pytest.fixture(autouse=True)
def _unwritten_memory_shows():
    """In this mode, torch fills what ``empty`` returns with NaN, or with the largest integer."""
    pytest.importorskip("triton")
    before = torch.get_deterministic_debug_mode()
    torch.set_deterministic_debug_mode("warn")
    yield
    torch.set_deterministic_debug_mode(before)


@pytest.fixture
def launches():
    """The list of this test's kernel launches, which grows as they happen."""
    with recorded_launches() as found:
        yield found
