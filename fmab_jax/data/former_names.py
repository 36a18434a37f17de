"""The background of a SurveyMonkey export, which also answers to the names of its first row.

Release 0.1 named the columns after that row alone, and programs written for it use those names.
"""

from typing import Any, ClassVar

import pandas as pd


class FrameWithFormerNames(pd.DataFrame):
    """A frame in which `frame[key]` tries the columns' former names where their names fail."""

    _metadata: ClassVar[list[str]] = ["_former"]  # what pandas hands on to derived frames
    _former: dict[str, str] = {}  # noqa: RUF012

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return FrameWithFormerNames

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except KeyError:
            return pd.DataFrame(self).rename(columns=self._former)[key]

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(key) or key in map(self._former.get, self.columns, self.columns)


def with_former_names(frame: pd.DataFrame, former: dict[str, str]) -> pd.DataFrame:
    frame = FrameWithFormerNames(frame)
    frame._former = former
    return frame
