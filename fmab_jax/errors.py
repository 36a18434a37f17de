"""The exceptions and warnings that the library raises."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FmabError(ValueError):
    """The input cannot be used, and the message names the cause."""


class DataError(FmabError):
    """The answers, the weights or a data file cannot be read without guessing."""


class UnknownColumnError(DataError):
    """A `name` that is none of the `known` columns."""

    def __init__(self, message: str, name: object = None, known: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.name, self.known = str(name), tuple(known)


class ModelError(FmabError):
    """A model or an option is invalid, not identified or past a limit."""


class NotIdentifiedError(ModelError):
    """A model whose parameters the answers could not determine, however many people gave them."""


class ModelFileError(FmabError):
    """A saved model is damaged, or newer than this release."""


class FmabWarning(UserWarning):
    """A result is in doubt, and the message says what to do about it."""


def warn(*messages: str) -> None:
    """Issue each as a `FmabWarning` that points at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FmabWarning, stacklevel=level)
