import os
from pathlib import Path

import pytest
from helpers import CHECKOUT, python

from replica.leaders import POLICIES
from testbed.campaigns import paper_figures
from testbed.report import style

DRAW = """
import os, pathlib
import testbed.campaigns.paper_figures
from testbed.report import style
with style.figure(pathlib.Path("theirs"), 2) as figure:
    figure.subplots().plot([1, 2], label="$x_")
    figure.legend()
import matplotlib as mpl
print(os.environ["MPLBACKEND"], mpl.rcParams["text.usetex"], mpl.rcParams["font.size"])
print(mpl.get_backend() if os.environ["MPLBACKEND"] == "svg" else "")
"""
SETTINGS = "text.usetex: True\nfont.size: 30\nsavefig.bbox: tight\nfigure.facecolor: black\n"


@pytest.mark.parametrize("backend", ["module://matplotlib_inline.backend_inline", "inline", "svg"])
def test_the_users_settings_change_no_figure_and_stay_as_they_were(backend, tmp_path):
    (tmp_path / "matplotlibrc").write_text(SETTINGS)
    done = python("-c", DRAW, cwd=tmp_path, env=os.environ | {"MPLBACKEND": backend})
    assert done.stderr == ""
    assert done.stdout.split() == [backend, "True", "30.0", *["svg"] * (backend == "svg")]
    with style.figure(tmp_path / "ours", 2) as figure:
        figure.subplots().plot([1, 2], label="$x_")
        figure.legend()
    for kind in ("png", "pdf"):
        ours, theirs = ((tmp_path / f"{name}.{kind}").read_bytes() for name in ("ours", "theirs"))
        assert ours == theirs


def test_a_policy_keeps_its_colour_whatever_stands_beside_it():
    def colours(*names):
        return {name: look["color"] for name, look in style.looks(names).items()}

    many = [*POLICIES.keys() - {"round-robin"}, "window:latency=true", "mine.py:Mine"]
    together = colours(*many)
    assert len(set(together.values())) == len(many)
    assert all(colours(name) == {name: together[name]} for name in many)
    assert len(set(colours(*(f"rr:term={i}" for i in range(12))).values())) == 12
    slow, fast = style.looks(["sui rate=1", "sui rate=2"]).values()
    assert slow["color"] == fast["color"] == together["sui"]
    assert slow["linestyle"] != fast["linestyle"]


def test_only_the_report_package_imports_matplotlib():
    """Elsewhere, its import could come before the one that sets MPLBACKEND aside."""
    sources = {p: p.read_text("utf-8") for p in (CHECKOUT / "testbed").rglob("*.py")}
    users = [
        p for p, text in sources.items() if "from matplotlib" in text or "t matplotlib" in text
    ]
    assert {path.parent.relative_to(CHECKOUT) for path in users} == {Path("testbed/report")}


def test_the_papers_timeline_has_the_policies_own_colours():
    as_drawn, by_name = (
        style.looks(paper_figures._NAMES.values()),
        style.looks(paper_figures._NAMES),
    )
    assert list(as_drawn.values()) == list(by_name.values())
