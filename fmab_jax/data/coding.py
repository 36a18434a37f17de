"""Which raw values mean yes, no and missing."""

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Coding:
    item_names: tuple[str, ...]

    @classmethod
    def plain(cls, item_names):
        return cls(tuple(item_names))

    def to_json(self):
        return {"item_names": list(self.item_names)}

    @classmethod
    def from_json(cls, obj):
        return cls(tuple(obj["item_names"]))

    def describe(self):
        return "yes = 1, no = 0"
