import numpy as np
import pytest


@pytest.fixture
def x():
    """Forty values with three decimals, of both signs."""
    return np.round(3 * np.random.default_rng(0).normal(size=40), 3)


@pytest.fixture
def write(tmp_path):
    """Save text, lines or bytes, and return the path."""

    def save(content, name="data.csv", encoding="utf-8"):
        if not isinstance(content, str | bytes):
            content = "".join(f"{line}\n" for line in content)
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save
