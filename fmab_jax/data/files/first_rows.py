"""What the first rows of a text file or a sheet look like: names, captions or answers."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from fmab_jax.data.files.values import ANSWERS, WORDS, clean_text, is_number, token

Row = Sequence[Any]


class Head:
    """The first rows of a file, and which of its columns look like answers."""

    def __init__(self, rows: Sequence[Row], missing: frozenset[str] = frozenset()) -> None:
        self.rows = rows
        self.cells = [
            {j: t for j, t in enumerate(map(token, row)) if t is not None and t not in missing}
            for row in rows
        ]
        self.tallies: dict[int, Counter[str]] = {}
        for row in self.cells:
            for j, value in row.items():
                self.tallies.setdefault(j, Counter())[value] += 1
        self.answer_columns = {
            j
            for j, tally in self.tallies.items()
            if (n := sum(tally[value] for value in ANSWERS)) and 2 * n >= tally.total() - 3
        }
        self._telling = self.answer_columns or set(self.tallies)
        self._width = max(map(len, self.cells), default=0)
        self._overall = Counter(value for row in self.cells for value in row.values())
        self.graded_columns = set(filter(self._is_graded, self.tallies))

    def _is_graded(self, j: int) -> bool:
        """Mostly numbers, or words that recur here and in another column, as a scale's do."""
        tally = self.tallies[j]
        graded = sum(n for v, n in tally.items() if is_number(v) or 1 < n < self._overall[v])
        return 2 * graded > tally.total()

    def _kinds(self, i: int) -> tuple[int, int]:
        """How many of the row's telling cells are answers, and how many could be names."""
        cells = {j: value for j, value in self.cells[i].items() if j in self._telling}
        rare = [v for j, v in cells.items() if self._is_out_of_place(j, v)]
        numbers = [float(value) for value in cells.values() if is_number(value)]
        numbered = len(numbers) >= 3 and (count_up(numbers) or len(rare) >= 3)
        if numbered and len(set(cells.values())) == len(cells) and self.answer_columns:
            return 0, len(cells)  # items named by number
        names = sum(not is_number(value) for value in rare)
        return len(cells) - names, names

    def _is_out_of_place(self, j: int, value: str) -> bool:
        """Seen once in its column, and no answer; or a word such as "n" above numbers."""
        tally = self.tallies[j]
        lone_word = value in WORDS and len(tally) > 2 and len(tally.keys() & WORDS) == 1
        return tally[value] == 1 and (value not in ANSWERS or lone_word)

    def is_names(self, i: int) -> bool:
        answers, names = self._kinds(i)
        return names > answers and 2 * (names + answers) > len(self._telling)

    def is_data(self, i: int) -> bool:
        answers, names = self._kinds(i)
        usual = any(v in ANSWERS or self.tallies[j][v] > 1 for j, v in self.cells[i].items())
        return usual and answers >= max(names, 1) and len(self.cells[i]) >= min(3, self._width)

    def is_caption(self, i: int) -> bool:
        """Text but no answer where the answers stand: a title, units or the questions' wording."""
        telling = [value for j, value in self.cells[i].items() if j in self.answer_columns]
        return bool(telling) and not any(v in ANSWERS or is_number(v) for v in telling)

    def is_subheading(self, i: int) -> bool:
        """Wording or units: text that recurs nowhere, above answers, ratings or numbers."""
        cells = self.cells[i]
        lone = {j for j, v in cells.items() if self.tallies[j][v] == 1 and not is_number(v)}
        if above_answers := cells.keys() & self.answer_columns:
            return self.is_caption(i) and above_answers <= lone
        below = ([is_number(row[j]) for row in self.cells[i + 1 :] if j in row] for j in lone)
        above_numbers = any(2 * sum(column) > len(column) for column in below)
        above_words = any(self._overall[cells[j]] == 1 for j in lone & self.graded_columns)
        return lone == cells.keys() and (above_numbers or above_words)

    def is_blank(self, i: int) -> bool:
        return not any(map(clean_text, self.rows[i]))

    def best_header(self) -> int | None:
        """Of the rows of names above the data, the first with the most distinct cells."""
        candidates = []
        for i in range(len(self.rows)):
            if self.is_names(i):
                candidates.append(i)
            elif self.is_data(i):
                break
        return max(candidates, key=self._merit, default=None)

    def _merit(self, i: int) -> tuple[int, bool]:
        names = {value for j, value in self.cells[i].items() if j in self._telling}
        return len(names), i + 1 < len(self.rows) and not self.is_blank(i + 1)


def count_up(numbers: Sequence[float]) -> bool:
    return all(b == a + 1 for a, b in pairwise(numbers))
