"""Drawing a flow diagram: boxes, arrows, and labels set as mathematics."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochepi.errors import StochepiError
from stochepi.plotting.drawing import INK, Destination, drawing
from stochepi.plotting.labels import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

    from stochepi.plotting.diagram_layout import Points

_MOST_BOXES, _MOST_ARROWS = 60, 200
# Lengths are in inches. A rate wider than _WIDEST is written under the diagram, and its arrow bears its name.
_WIDEST, _WIDEST_NOTE, _LONGEST_RATE = 1.25, 7.0, 600
_INFECTED, _OTHER = ("#fbe3d5", "#D55E00"), ("#dcecf6", "#0072B2")
_ARROW = "#555555"
# The boxes at the two ends of an arrow. None is the outside.
Link = tuple[int | None, int | None]
# The rates along each arrow, in LaTeX, by transition.
Links = Mapping[Link, Mapping[str, str]]


class Notes(NamedTuple):
    """Lines for under the diagram, each a title and LaTeX; and the arrows whose rates they give."""

    links: Collection[Link]
    lines: Sequence[tuple[str, str]]


class _Text(NamedTuple):
    """Text as an outline about its centre, so that it scales with the diagram."""

    outline: Path
    size: complex


def _text(source: str, points: float) -> _Text:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextPath
    from matplotlib.transforms import Affine2D

    font = FontProperties(family="STIXGeneral", math_fontfamily="stix")
    path = TextPath((0, 0), source, size=points / 72, prop=font, usetex=False)
    drawn = np.asarray(path.vertices)[np.asarray(path.codes) != path.CLOSEPOLY].reshape(-1, 2)
    low, high = (drawn.min(axis=0), drawn.max(axis=0)) if len(drawn) else np.zeros((2, 2))
    return _Text(path.transformed(Affine2D().translate(*-(low + high) / 2)), complex(*(high - low)))


def _mathematics(latex: str, points: float) -> _Text | None:
    if len(latex) >= _LONGEST_RATE:
        return None
    try:
        # A prime on an index would be raised and shrunk out of sight.
        return _text("$" + latex.replace("frac{", "dfrac{").replace("'", r"\prime ") + "$", points)
    except (ValueError, RecursionError):
        return None


def _labels(links: Links, given: Notes) -> tuple[dict[Link, _Text], list[tuple[_Text, _Text]]]:
    labels, notes = {}, {}
    for link, rates in links.items():
        rate = None if link in given.links else _mathematics(" + ".join(rates.values()), 12)
        if rate is not None and rate.size.real <= _WIDEST:
            labels[link] = rate
            continue
        name = literal(" + ".join(rates))
        labels[link] = _text(name, 11)
        if rate is not None and rate.size.real <= _WIDEST_NOTE:
            notes[name] = _text(name + ":", 11), rate
    lines = [(_text(literal(title) + ":", 11), _mathematics(x, 12)) for title, x in given.lines]
    return labels, [*notes.values(), *((title, line) for title, line in lines if line is not None)]


def draw_diagram(
    boxes: Mapping[str, str],
    infected: Collection[int],
    links: Links,
    given: Notes,
    path: Destination,
    ax: Axes | None,
) -> Axes:
    """`boxes` has each compartment's name, and the same in LaTeX."""
    from stochepi.plotting import diagram_layout as layout

    if len(boxes) > _MOST_BOXES or len(links) > _MOST_ARROWS:
        raise StochepiError(
            f"{len(boxes):,} compartments and {len(links):,} arrows are too many for a legible "
            f"diagram; the limits are {_MOST_BOXES} and {_MOST_ARROWS}. Print the equations instead."
        )
    names = [_mathematics(latex, 17) or _text(literal(name), 17) for name, latex in boxes.items()]
    labels, notes = _labels(links, given)
    inner = [(a, b) for a, b in links if a is not None and b is not None and a != b]
    box = complex(max(0.62, *(name.size.real + 0.26 for name in names)), 0.52)
    columns = layout.columns(len(names), inner, infected)
    centres, across = [0j] * len(names), 0.0
    for column in columns:
        for row, index in enumerate(column):
            centres[index] = complex(across, 1.6 * ((len(column) - 1) / 2 - row))
        widths = [labels[a, b].size.real for a, b in inner if a in column and b not in column]
        across += box.real + max(0.9, 0.45 + max(widths, default=0))

    placement = layout.Placement(centres, box)
    inner.sort(key=lambda link: abs(centres[link[0]] - centres[link[1]]))
    direct = {(a, b): placement.straight(a, b, (b, a) in links) for a, b in inner}
    arrows: dict[Link, Points] = {link: arrow for link, arrow in direct.items() if arrow is not None}
    for a, b in [link for link in links if None in link]:
        arrows[a, b] = placement.stub(a or b or 0, is_inward=a is None)
    texts = list(zip(centres, names, strict=True))
    for (a, b), arrow in arrows.items():
        free_end = 0 if a is None else -1 if b is None else None
        texts.append((placement.label(arrow, labels[a, b].size, free_end), labels[a, b]))
    # Detours come late, to pass round the rest; and loops last, since any side of a box will do for them.
    loops = [(a, a) for a, b in links if a is not None and a == b]
    for link in [link for link in (*inner, *loops) if link not in arrows]:
        arrows[link] = placement.loop(link[0]) if link in loops else placement.detour(*link)
        texts.append((placement.label(arrows[link], labels[link].size, None), labels[link]))

    def corners() -> tuple[complex, complex]:
        extents = [centre + side * box / 2 for centre in centres for side in (-1, 1)]
        extents += [centre + side * text.size / 2 for centre, text in texts for side in (-1, 1)]
        points = np.concatenate([extents, *arrows.values()])
        return complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())

    for name, rate in notes:
        line = corners()[0] - 1j * (0.18 + rate.size.imag / 2)
        texts.append((line + name.size.real / 2, name))
        texts.append((line + name.size.real + 0.12 + rate.size.real / 2, rate))
    low, high = corners()
    low, high = low - 0.15 - 0.15j, high + 0.15 + 0.15j
    shrink = min(1.0, 30 / max((high - low).real, (high - low).imag))
    with drawing(ax, path, (shrink * (high - low).real, shrink * (high - low).imag)) as axes:
        _draw(axes, infected, centres, box, arrows, texts)
        axes.set(xlim=(low.real, high.real), ylim=(low.imag, high.imag), aspect="equal")
        axes.set_axis_off()
    return axes


def _draw(
    ax: Axes,
    infected: Collection[int],
    centres: list[complex],
    box: complex,
    arrows: dict[Link, Points],
    texts: list[tuple[complex, _Text]],
) -> None:
    from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
    from matplotlib.transforms import Affine2D

    style = "round,pad=0,rounding_size=0.09"
    for index, centre in enumerate(centres):
        (face, edge), low = _INFECTED if index in infected else _OTHER, centre - box / 2
        patch = FancyBboxPatch((low.real, low.imag), box.real, box.imag, style, fc=face, ec=edge, lw=1.3)
        ax.add_patch(patch)
    for path in arrows.values():
        shaft = path[np.abs(path - path[-1]) > 0.09]
        way = (path[-1] - shaft[-1]) / abs(path[-1] - shaft[-1])
        head = path[-1] + way * np.array([0, -0.13 + 0.045j, -0.13 - 0.045j])
        shaft = np.append(shaft, path[-1] - 0.09 * way)
        ax.plot(shaft.real, shaft.imag, color=_ARROW, lw=1.1)
        ax.add_patch(Polygon(np.column_stack([head.real, head.imag]), fc=_ARROW, lw=0))
    for centre, text in texts:
        outline = text.outline.transformed(Affine2D().translate(centre.real, centre.imag))
        ax.add_patch(PathPatch(outline, fc=INK, lw=0, zorder=3))
