"""The fonts in which Matplotlib can draw users' text, and draws it literally."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font


def plain(text: str) -> dict[str, Any]:
    """The properties with which `text` is drawn as it is written, never as mathematics."""
    return {"family": families_for(text)[0], "parse_math": False, "usetex": False}


def families_for(text: str) -> tuple[list[str], set[str]]:
    """The font families that draw `text`, and the characters that none has."""
    usual = tuple(matplotlib.rcParams["font.family"])
    fonts = tuple(_path(font_manager.FontProperties(family=[family])) for family in usual)
    fallbacks, absent = _fallbacks(fonts, frozenset(text) - {"\n"})
    return [*usual, *fallbacks], absent


@lru_cache(maxsize=256)
def _fallbacks(fonts: tuple[str, ...], wanted: frozenset[str]) -> tuple[list[str], set[str]]:
    """Font families for the characters that `fonts` lack, and the characters that none has."""
    absent = set(wanted).difference(*(_drawn_by(font, set(wanted)) for font in fonts))
    families: list[str] = []
    for entry in _installed() if absent else ():
        if entry.name not in families and _drawn_by(entry.fname, absent):
            # Matplotlib chooses the family's file itself, and it may not be this one.
            found = _drawn_by(_path(font_manager.FontProperties(family=[entry.name])), absent)
            families += [entry.name] if found else []
            absent -= found
            if not absent:
                break
    return families, absent


def _installed() -> Iterator[font_manager.FontEntry]:
    """Upright fonts, sans-serif first; then any installed since Matplotlib made its list."""
    manager = font_manager.fontManager

    def newer() -> Iterator[font_manager.FontEntry]:
        count, listed = len(manager.ttflist), {entry.fname for entry in manager.ttflist}
        for path in sorted(set(font_manager.findSystemFonts()) - listed):
            with contextlib.suppress(OSError, RuntimeError, ValueError):  # damaged, or a bitmap
                manager.addfont(path)
        yield from ranked(manager.ttflist[count:])

    def ranked(entries: Sequence[font_manager.FontEntry]) -> list[font_manager.FontEntry]:
        plain = [e for e in entries if e.style == "normal" and e.weight in (400, "normal")]
        real = [e for e in plain if not e.name.lstrip(".").startswith(("Last", "cm"))]
        return sorted(real, key=lambda e: ("Sans" not in e.name, "Mono" in e.name, e.name))

    return itertools.chain(ranked(manager.ttflist), newer())


def _path(font: font_manager.FontProperties) -> str:
    return str(font_manager.findfont(font))


def _drawn_by(path: str, characters: set[str]) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # removed since Matplotlib made its list
        return set()
    return {char for char in characters if font.get_char_index(ord(char))}
