"""The background of a SurveyMonkey export, which also answers to its columns' former names.

Release 0.1 named them after one row of the heading, and programs written for it use those names.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import pandas as pd


class FrameWithFormerNames(pd.DataFrame):
    """A frame in which `frame[key]` tries the columns' former names where their names fail."""

    _metadata: ClassVar[list[str]] = ["_former"]  # what pandas hands on to derived frames
    _former: Sequence[Mapping[str, str]] = ()  # one renaming for each row of the heading

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return FrameWithFormerNames

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except KeyError:
            for former in self._former:
                with suppress(KeyError):
                    return pd.DataFrame(self).rename(columns=former)[key]
            raise

    def __contains__(self, key: Any) -> bool:
        former = (row[name] for row in self._former for name in self.columns if name in row)
        return super().__contains__(key) or key in former


def with_former_names(frame: pd.DataFrame, former: Sequence[Mapping[str, str]]) -> pd.DataFrame:
    frame = FrameWithFormerNames(frame)
    frame._former = former
    return frame
