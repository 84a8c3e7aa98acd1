"""How figures look: every series differs in line or marker too, so greyscale loses nothing."""

import math
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from testbed.errors import printable

# Okabe and Ito's palette, which is safe for colour-blind readers.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
)  # fmt: skip
PALE, GREY, INK = "#dfe2e6", "#8a8f98", "#1b1f24"
WIDTH_IN = 8.0
_NOTE_IN = 0.22
_POLICY_COLOURS = {
    "rr": VERMILION,
    "round-robin": VERMILION,
    "carousel": BLUE,
    "referee": GREEN,
    "window": PURPLE,
    "sui": ORANGE,
    "cometbft": SKY,
    "diem": "#332288",
    "random": GREY,
    "iss": "#882255",
    "fixed": "#999933",
    # As the paper's figures spell them.
    "Round-robin": VERMILION,
    "Carousel": BLUE,
}
# For users' policies, and for built-in ones with options. There is one for each policy of the
# largest comparison.
_SPARE_COLOURS = (
    "#5e3c99", "#8c510a", "#e7298a", "#66a61e", "#005a5a", "#b2182b",
    "#8073ac", "#00a0a0", "#b517c4", "#e0605e", "#37474f", "#4d5a00",
)  # fmt: skip
_LINES = ((0, (4, 1.5)), "-", "-.", ":")
_MARKERS = "so^DvPX*"
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6e8eb",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "text.parse_math": False,  # users' names stay text
}


def _colours(policies: Iterable[str]) -> dict[str, str]:
    """Each policy's colour. It follows from the name, unless another of `policies` has it."""
    colours = dict(_POLICY_COLOURS)
    for policy in sorted(set(policies) - colours.keys()):
        first = zlib.crc32(policy.encode(errors="replace")) % len(_SPARE_COLOURS)
        in_turn = _SPARE_COLOURS[first:] + _SPARE_COLOURS[:first]
        colours[policy] = next((c for c in in_turn if c not in colours.values()), in_turn[0])
    return colours


def looks(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The colour, line and marker of each series of a figure, by its name.

    A name begins with its policy, as in `rr:term=2 n=4`. The colour is the policy's, so it is the
    same in every figure. Lines and markers go by position, and tell a policy's series apart.
    """
    policies = {name: name.partition(" ")[0] for name in names}
    colours = _colours(policies.values())
    first = 1 if len(policies) == 1 else 0  # alone, a series is solid
    return {
        name: {
            "color": colours[policy],
            "linestyle": _LINES[index % len(_LINES)],
            "marker": _MARKERS[index % len(_MARKERS)],
        }
        for index, (name, policy) in enumerate(policies.items(), start=first)
    }


def label(name: str, most: int = 60) -> str:
    """Short enough for a legend, which would also hide a name that begins with `_`.

    The middle is what goes, since names that begin alike differ at their ends.
    """
    name, half = printable(name), (most - 1) // 2
    if len(name) > most:
        name = f"{name[:half]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"
    return " " * name.startswith("_") + name


def seconds(value: float) -> str:
    """A length of time, rounded as the tables round it."""
    return f"{value:,.1f} s"


@contextmanager
def figure(path: Path, height_in: float, note: str = "") -> Iterator[Figure]:
    """A figure to draw on, which is then saved as `path` with .png and with .pdf.

    `note` is a line at its foot. The user's matplotlib settings play no part.
    """
    defaults = {key: mpl.rcParamsDefault[key] for key in mpl.rcParamsDefault if key != "backend"}
    with mpl.rc_context(defaults | _SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        foot_in = _NOTE_IN if note else 0.0
        foot = foot_in / (height_in + foot_in)
        layout = ConstrainedLayoutEngine(rect=(0, foot, 1, 1 - foot))
        drawn = Figure(figsize=(WIDTH_IN, height_in + foot_in), dpi=150, layout=layout)
        if note:
            drawn.text(0.01, foot / 2, note, size=8, va="center", color=INK)
        canvas = FigureCanvasAgg(drawn)
        yield drawn
        canvas.print_png(path.with_suffix(".png"))  # type: ignore[no-untyped-call]
        drawn.set_layout_engine("none")  # laying out costs as much as drawing
        drawn.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})


def name_rows(axes: Axes, names: Sequence[str], most: int) -> None:
    """Name the rows 0, 1, ... of `axes` after their series, each in its policy's colour."""
    axes.set_yticks(range(len(names)), [label(name, most) for name in names], weight="bold")
    for text, look in zip(axes.get_yticklabels(), looks(names).values(), strict=False):
        text.set_color(look["color"])


def legend_above(drawn: Figure, *axes: Axes) -> None:
    """One legend over the figure, for the labelled series of all of `axes`."""
    entries = {
        text: handle
        for each in axes
        for handle, text in zip(*each.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = max(1, min(5, 100 // (max(map(len, entries)) + 8)))
        drawn.legend(entries.values(), entries, loc="outside upper center", ncols=columns)


def legend_beside(axes: Axes) -> None:
    """A legend to the right of `axes`, where it hides no line."""
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), borderaxespad=0, handlelength=2.4)


def from_zero(axes: Axes, title: str) -> None:
    """Title the y axis and start it at 0, so that heights can be compared."""
    axes.set_ylabel(title)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1] if axes.dataLim.y1 > 0 else 1)
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))


def logarithmic(axis: Axis, low: float, high: float, *, sparse: bool = False) -> None:
    """A log scale over at least `low` to `high`, with plain numbers for ticks."""
    low, high = low / 1.3, max(high * 1.3, 4 * low)
    name = "x" if axis is axis.axes.xaxis else "y"
    axis.axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
    decades = math.log10(high / low) * (2.5 if sparse else 1)
    two_powers_of_ten = high >= 100 * low  # one label alone would not show the scale
    steps = (1, 2, 5) if decades < 2 else (1,) if decades >= 3.2 and two_powers_of_ten else (1, 3)
    axis.set_major_locator(LogLocator(subs=steps, numticks=4 if sparse and decades > 8 else 12))
    axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_formatter(NullFormatter())
