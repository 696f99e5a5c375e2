"""Warnings that point at the user's own line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_OURS = ("gdsurv.", "contextlib")
_subject: ContextVar[str] = ContextVar("what warnings are about", default="")
_collector: ContextVar[list[str] | None] = ContextVar("where warnings are kept", default=None)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep our warnings in a list instead. Unlike a warnings filter, this is safe in threads."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Open the warnings and refusals that arise within by saying what they concern."""
    token = _subject.set(f"{_subject.get()}{subject}: ")
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        raise ValueError(f"{subject}: {error}") from error
    finally:
        _subject.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first caller outside this package."""
    if (messages := _collector.get()) is not None:
        messages.append(_subject.get() + message)
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        level, frame = level + 1, frame.f_back
    warnings.warn(_subject.get() + message, category, stacklevel=level)
