"""Users' names, shortened to labels that fit a plot and still tell the names apart."""

import math
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib import font_manager
from matplotlib.axes import Axes

from fmab_jax.data import Coding
from fmab_jax.display import printable, width_of
from fmab_jax.errors import warn
from fmab_jax.reporting.plots.fonts import families_for, plain

_SMALLEST_TYPE = 6.0  # points; below this, only every second or third item is named
_GIST = 40  # letters of an item's wording


class Labels(NamedTuple):
    """What to write for each name, and the text properties to write it with."""

    texts: list[str]
    properties: dict[str, Any]

    @property
    def inches(self) -> float:
        """Roughly the length of the longest."""
        return 0.07 * max(map(width_of, self.texts))


def labels_for(names: Sequence[Any], *, noun: str = "item", width: int = 44) -> Labels:
    """Labels of at most about `width` letters that still tell the names apart."""
    texts = [" ".join(printable(str(name)).split()) for name in names]
    if max(map(width_of, texts)) > width:
        texts = [_shortened(text, width) for text in _without_stem(texts)]
    absent = families_for("".join(texts))[1]
    drawable = texts
    if absent:
        run = re.compile(f"[{re.escape(''.join(absent))}]+")
        drawable = [run.sub("?", text) for text in texts]
        warn(
            f"No installed font has some characters of the {noun} names, such as {min(absent)!r}, "
            f"so the plots show ? and the {noun}'s position. Install a font that has them (the "
            "Noto fonts cover most scripts) and restart Python."
        )
    alike = len(set(drawable)) < len(drawable)
    numbered = [
        f"{noun} {j + 1}: {shown}" if alike or shown != text else shown
        for j, (text, shown) in enumerate(zip(texts, drawable, strict=True))
    ]
    return Labels(numbered, plain("".join(numbered)))


def worded(coding: Coding, names: Sequence[str]) -> list[str]:
    """`names`, each followed by the gist of its wording if it is an item that has one."""
    texts = {x: text for x, text in zip(coding.item_names, coding.wording, strict=False) if text}
    texts = {name: text for name, text in texts.items() if " " not in name}  # or it is a wording
    gists = list(texts.values())
    if max(map(width_of, gists), default=0) > _GIST:
        gists = [_shortened(text, _GIST) for text in _without_stem(gists)]
    longer = {name: f"{name}: {gist}" for name, gist in zip(texts, gists, strict=True)}
    return [longer.get(name, name) for name in names]


def name_ticks(ax: Axes, side: str, labels: Labels, positions: range, **properties: Any) -> None:
    """Write the labels at `positions` along the "x" or "y" axis, in the largest type that fits."""
    points = (ax.bbox.width if side == "x" else ax.bbox.height) / ax.figure.dpi * 72
    room = 0.85 * points / len(positions)
    usual = font_manager.FontProperties(size="small").get_size_in_points()
    shown = positions[:: math.ceil(_SMALLEST_TYPE / room)]
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_ticks(
        shown,
        [labels.texts[j] for j in shown],
        fontsize=min(usual, max(room, _SMALLEST_TYPE)),
        **labels.properties,
        **properties,
    )
    axis.set_tick_params(length=0)


def _without_stem(texts: list[str]) -> list[str]:
    """A battery's questions often begin alike, and it is the rest that tells them apart."""
    shared = os.path.commonprefix(texts)  # noqa: RUF071 (these are not paths)
    stem = re.sub(r"[A-Za-z0-9]{1,20}$", "", shared)  # not part of a word
    if len(texts) < 2 or width_of(stem) < 12:
        return texts
    return ["…" + text[len(stem) :] for text in texts]


def _shortened(text: str, width: int) -> str:
    """`text` with its middle left out, since either end may be what sets it apart."""
    if width_of(text) <= width:
        return text
    kept = len(text) * (width - 1) // width_of(text)
    tail = kept * 2 // 5
    return f"{text[: kept - tail].rstrip()}…{text[len(text) - tail :].lstrip()}"
