"""The categories of a column: their order, their steps, and the values that are none of them."""

import math
import re
from collections.abc import Mapping, Sequence, Set
from fractions import Fraction
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

from fmab_jax.data.coding.answer_words import SCALES, is_no_answer, numbered
from fmab_jax.data.files.table import Column
from fmab_jax.data.files.values import in_order

MAX_CATEGORIES = 20
USUAL_CODES = frozenset({7, 8, 9, 66, 77, 88, 96, 97, 98, 99, 777, 888, 997, 998, 999, 9999})
_FEW = 10  # answers in a category, below which its neighbour may well have none


class Rating(NamedTuple):
    """A column's values on a scale."""

    places: dict[str, Fraction]  # of the values that are categories
    strays: tuple[str, ...] = ()  # values that look like missing codes or mistakes
    numeric: bool = False  # whether the places are the column's own numbers
    empty: Mapping[str, Fraction] = {}  # the places of declared categories that nobody chose

    @property
    def ends(self) -> tuple[Fraction, Fraction]:
        return min(self.places.values()), max(self.places.values())

    @property
    def size(self) -> int:
        return len(set(self.places.values()))

    def steps(self) -> dict[str, int]:
        """Distances from the lowest category. Codes such as 0, 25 and 50 are one step apart."""
        places = {**self.places, **self.empty}
        lowest = min(places.values(), default=0)
        distances = [place - lowest for place in places.values()]
        scale = math.lcm(*(distance.denominator for distance in distances))
        unit = Fraction(math.gcd(*(int(d * scale) for d in distances)), scale)
        unit = Fraction(1) if scale == 1 and unit < 5 else unit
        return {value: int(d / unit) for value, d in zip(places, distances, strict=True)}


class Ratings:
    """Puts the values of each column in order, with the table's other columns as evidence."""

    def __init__(self, seen: Mapping[Column, Set[str]]) -> None:
        self.seen = {c: values for c, values in seen.items() if len(values) <= 2 * MAX_CATEGORIES}
        self.of = cache(self._of)

    def _of(self, column: Column) -> Rating | None:
        """None if the column has too many values, or nothing says in which order they come."""
        if column not in self.seen:
            return None
        values = self._answers[column]
        numbers, scale = self._numbers[column], scale_of(values)
        order = [value for value in column.order if not is_no_answer(value)]
        declared: dict[str, Fraction] = {}
        if order and not (len(numbers) == len(values) and order == in_order(order)):
            declared = {value: Fraction(rank) for rank, value in enumerate(order)}
            places = {value: declared[value] for value in values if value in order}
            numbers = {}
        elif numbers:
            strays = self._stray_numbers(column)
            places = {value: number for value, number in numbers.items() if number not in strays}
            declared = _adjoining(column, places)
        elif scale is not None:
            rungs, ranks = self._rungs[scale], SCALES[scale]
            places = {v: Fraction(rungs.index(ranks[v])) for v in values if v in ranks}
            if len(set(places.values())) < len(places):
                return None
        else:
            places = {}
        if self.seen[column] and not places:
            return None
        empty = {value: place for value, place in declared.items() if value not in column.tally}
        strays_left = tuple(in_order(self.seen[column] - places.keys()))
        return Rating(places, strays_left, bool(numbers), empty)

    @cached_property
    def _answers(self) -> dict[Column, set[str]]:
        """Each column's values, but for those that say that there is no answer."""
        return {
            column: {v for v in values if not is_no_answer(column.labels.get(v, v))}
            for column, values in self.seen.items()
        }

    @cached_property
    def _numbers(self) -> dict[Column, dict[str, Fraction]]:
        return {column: _numbers_of(values) for column, values in self._answers.items()}

    @cached_property
    def _held(self) -> set[frozenset[Fraction]]:
        """The different sets of numbers that columns hold."""
        return {frozenset(numbers.values()) for numbers in self._numbers.values() if numbers}

    @cached_property
    def _rungs(self) -> dict[int, list[int]]:
        """The rungs of each scale of words that any column uses."""
        used: dict[int, set[int]] = {}
        for values in self._answers.values():
            if (scale := scale_of(values)) is not None:
                ranks = SCALES[scale]
                used.setdefault(scale, set()).update(ranks[v] for v in values if v in ranks)
        return {scale: sorted(ranks) for scale, ranks in used.items()}

    def _stray_numbers(self, column: Column) -> set[Fraction]:
        """Numbers that stand apart from the body of the scale, as missing codes do."""
        numbers = self._numbers[column]
        counts = {number: column.tally[value] for value, number in numbers.items()}
        plain = counts.keys() in ({*range(len(counts))}, {*range(1, len(counts) + 1)})
        if plain or _evenly_spaced(sorted(counts)):
            return set()
        kept = sorted(number for number in counts if number.denominator == 1)
        runs = [kept[:1]]
        for below, number in pairwise(kept):
            if number - below > 1:
                runs.append([])
            runs[-1].append(number)
        body = max(runs, key=lambda run: sum(n >= 0 and n not in USUAL_CODES for n in run))
        kept = list(body)
        for run in runs[runs.index(body) + 1 :]:
            if not self._continues(kept[-1], run, counts[kept[-1]]):
                break
            kept += run
        for run in runs[: runs.index(body)][::-1]:
            if not self._continues(kept[0], run[::-1], counts[kept[0]]):
                break
            kept = run + kept
        if kept and kept[0] < 0 < kept[-1] and not self._is_bipolar(kept[0], kept[-1]):
            kept = [number for number in kept if number >= 0]
        strays = counts.keys() - set(kept)
        if sum(number > 0 for number in strays - USUAL_CODES) > len(kept):
            # Too many to be mistakes: the numbers are spread thinly over a long scale.
            return {n for n in strays if n < 0 or (n > MAX_CATEGORIES and n in USUAL_CODES)}
        return strays

    def _continues(self, edge: Fraction, run: Sequence[Fraction], n_at_edge: int) -> bool:
        """Whether `run` is more of the scale that reaches `edge`, past categories nobody chose."""
        width = abs(run[0] - edge) - 1
        if width > MAX_CATEGORIES:
            return False
        between = range(int(min(edge, run[-1])), int(max(edge, run[-1])) + 1)
        fuller = [held for held in self._held if held.issuperset(between)]
        if USUAL_CODES.issuperset(abs(number) for number in run):
            same_end = any(run[-1] in (min(held), max(held)) for held in fuller)
            return bool(fuller) and (n_at_edge < _FEW or (width == 1 and same_end))
        return bool(fuller) or width < 4

    def _is_bipolar(self, lowest: Fraction, highest: Fraction) -> bool:
        """Negative numbers are answers on a scale that reaches as far below zero as above."""
        reach = max(-lowest, highest)
        return -reach in map(min, self._held) and any(reach in held for held in self._held)


def _adjoining(column: Column, places: Mapping[str, Fraction]) -> dict[str, Fraction]:
    """The codes that the source declares as answers, and that continue the scale without a gap."""
    codes = {*column.labels, *column.order} - column.missing
    answers = {code for code in codes if not is_no_answer(column.labels.get(code, code))}
    found = {code: n for code, n in _numbers_of(answers).items() if n not in places.values()}
    scale = {*places.values(), *found.values()}
    return {
        code: n
        for code, n in found.items()
        if n.denominator == 1
        and any(scale.issuperset(range(*sorted((int(n), int(p))))) for p in places.values())
    }


def _evenly_spaced(numbers: Sequence[Fraction]) -> bool:
    """Codes such as 0, 25, 75, 100 or 1, 1.5, 2, 2.5: a unit other than 1, and few holes."""
    steps = list(Rating({str(number): number for number in numbers}).steps().values())
    enough = len(steps) >= (3 if numbers[-1] % 5 == 0 else 4)
    lone_decimal = sum(number.denominator > 1 for number in numbers) == 1
    has_other_unit = steps[-1] != numbers[-1] - numbers[0] and not lone_decimal
    return enough and has_other_unit and 4 * len(steps) >= 3 * (steps[-1] + 1)


def _numbers_of(values: Set[str]) -> dict[str, Fraction]:
    """The number of each value that has one, if most do and no number has two wordings."""
    parts = {value: numbered(value) for value in values}
    found = {v: number for v, (number, _) in parts.items() if number and "inf" not in number}
    if any(not parts[value][1] for value in found):  # so "4 or more" beside 2 and 3 is 4
        for value in sorted(values - found.keys()):
            inside = [int(text) for text in re.findall(r"(?<!\w)-?\d+|\d+", value)]
            distances = [abs(n - float(other)) for n in inside for other in found.values()]
            if len(inside) == 1 and min(distances) == 1:
                found[value] = str(inside[0])
    wordings = {(found[value], parts[value][1]) for value in found if parts[value][1]}
    if 2 * len(found) <= len(values) or len({number for number, _ in wordings}) < len(wordings):
        return {}
    return {value: Fraction(number) for value, number in found.items()}


def scale_of(values: Set[str]) -> int | None:
    """The scale of words that holds the most of these values, if it holds most of them."""
    shared = [len(scale.keys() & values) for scale in SCALES]
    return shared.index(max(shared)) if 2 * max(shared) > len(values) else None
