"""What a check has to say."""

from typing import NamedTuple


class Finding(NamedTuple):
    """A stable `code`, and a `message` that says what was seen and what to do."""

    code: str
    message: str
