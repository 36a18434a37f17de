"""The notes on how data were read. Some have a kind, by which a later step finds them."""

from collections.abc import Iterable
from enum import Enum, auto

from fmab_jax.errors import warn


class Notes(list[str]):
    """Sentences on how the data were read. They are saved with a model: no ids, no answers."""

    def warn(self, message: str) -> None:
        self.append(message)
        warn(message)


class Kind(Enum):
    """The subjects of the notes that a later step withdraws or acts on."""

    ENCODING = auto()
    EMPTY_ROWS = auto()
    WEIGHTS = auto()
    COUNTS_ASSUMED = auto()
    UNUSED_WEIGHTS = auto()
    DESIGN = auto()
    COVARIATES = auto()
    EMPTY_CATEGORIES = auto()
    SKIPS = auto()

    def note(self, text: str) -> "Note":
        note = Note(text)
        note.kind = self
        return note

    def among(self, notes: Iterable[str]) -> list[str]:
        return [str(note) for note in notes if isinstance(note, Note) and note.kind is self]


class Note(str):
    """A sentence that knows its subject. To users it is plain text."""

    kind: Kind


def without(notes: Iterable[str], *kinds: Kind) -> Notes:
    return Notes(note for note in notes if not (isinstance(note, Note) and note.kind in kinds))
