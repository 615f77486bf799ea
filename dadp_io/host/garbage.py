"""How often Python looks for cycles among its objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

NEW_OBJECTS = 50_000
"""Between two looks. At Python's 700, a large market's programmes are walked again and again,
though nearly all of them live until its auction ends."""


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Look less often within this block, and then as before. A threshold of 0 means never."""
    first, *older = gc.get_threshold()
    gc.set_threshold(max(first, NEW_OBJECTS) if first else 0, *older)
    try:
        yield
    finally:
        gc.set_threshold(first, *older)
