"""Pictures of cells and lines of text, drawn once so that no frame has to lay out a glyph."""

from functools import lru_cache
from importlib.util import find_spec
from math import ceil, sqrt
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from paradigm.errors import InputError
from paradigm.layout import BACKSPACE, SPACE

RESTING, LIT = (110, 110, 110), (255, 255, 255)
CORRECTED = (255, 200, 60)
_GLYPHS = {SPACE: "\u2423", BACKSPACE: "\u2190"}
_GRID_COLOURS = ((255, 60, 60), (60, 220, 60), (70, 110, 255))


@lru_cache(maxsize=256)
def font(path: str | None, size: int) -> ImageFont.FreeTypeFont:
    """By default matplotlib's DejaVu Sans, which has the glyphs for space and backspace."""
    matplotlib = find_spec("matplotlib")
    assert matplotlib is not None and matplotlib.origin is not None
    try:
        return ImageFont.truetype(
            path or Path(matplotlib.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", max(size, 4)
        )
    except OSError:
        raise InputError(f"display.font: {path} is not a font file that can be read.") from None


def require_glyphs(labels: tuple[str, ...], path: str | None) -> None:
    """A missing glyph would show as the same empty box in every cell."""
    face = font(path, 32)
    missing = bytes(face.getmask("\U0010fffd"))
    for character in "".join(labels):
        if any(missing) and bytes(face.getmask(character)) == missing:
            raise InputError(
                f"The font has no glyph for {character!r}. Name a font file that has in display.font."
            )


def cell_picture(label: str, size: int, highlight: str | None, path: str | None) -> Image.Image:
    """`highlight` is None for a cell at rest."""
    picture = Image.new("RGB", (size, size))
    draw, text = ImageDraw.Draw(picture), _GLYPHS.get(label, label) if path is None else label
    height = size * (0.68 if highlight == "grid" else 0.52)
    height *= min(1.0, 0.85 * size / max(font(path, int(height)).getlength(text), 1))
    draw.text((size / 2, size / 2), text, LIT if highlight else RESTING, font(path, int(height)), anchor="mm")
    if highlight != "grid":
        return picture
    for index, colour in enumerate(_GRID_COLOURS):
        at, width = size * (0.28 + 0.22 * index), max(size // 28, 1)
        draw.line([(at, 0.14 * size), (at, 0.86 * size)], colour, width)
        draw.line([(0.14 * size, at), (0.86 * size, at)], _GRID_COLOURS[index - 1], width)
    return picture.rotate(-12, Image.Resampling.BICUBIC)


def atlas(pictures: list[Image.Image]) -> tuple[Image.Image, int]:
    """The pictures in the rows of one square texture, and how many fit in a row."""
    across, tile = ceil(sqrt(len(pictures))), pictures[0].width
    side = 2 ** (across * tile - 1).bit_length()  # PsychoPy would rescale any other size
    sheet = Image.new("RGB", (side, side))
    for index, picture in enumerate(pictures):
        sheet.paste(picture, (index % across * tile, index // across * tile))
    return sheet, across


def text_lines(size: tuple[int, int], goal: str, typed: str, revised: str, path: str | None) -> Image.Image:
    """The text to copy over the text so far, in which post hoc corrections have a colour of their own."""
    picture = Image.new("RGB", size)
    draw, face = ImageDraw.Draw(picture), font(path, int(size[1] * 0.34))
    step = max(face.getlength(character) for character in f"M{goal}{revised}")
    fitting = max(int(size[0] / step) - 1, 1)
    first = max(min(len(revised) - fitting * 2 // 3, max(len(goal), len(revised) + 1) - fitting), 0)
    for position in range(first, first + fitting):
        x = (position - first + 1) * step
        wanted, was, now = (text[position : position + 1] for text in (goal, typed, revised))
        draw.text((x, 0.27 * size[1]), wanted, RESTING, face, anchor="mm")
        draw.text((x, 0.72 * size[1]), now, LIT if now == was else CORRECTED, face, anchor="mm")
        if position == len(revised):
            draw.line([(x - step / 3, 0.93 * size[1]), (x + step / 3, 0.93 * size[1])], LIT, 2)
    return picture


def banner(size: tuple[int, int], text: str) -> Image.Image:
    picture = Image.new("RGB", size, (25, 25, 25))
    ImageDraw.Draw(picture).text(
        (size[0] / 2, size[1] / 2), text, LIT, font(None, size[0] // 28), anchor="mm"
    )
    return picture
