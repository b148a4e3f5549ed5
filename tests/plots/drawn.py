"""Reading a figure back."""

import io
import re

import matplotlib as mpl
import numpy as np


def find(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def legend(owner):
    own = owner.legends[0] if hasattr(owner, "legends") else owner.get_legend()
    return [text.get_text() for text in own.get_texts()]


def band(ax, x, i=0):
    """The lower and upper edge of a band at each of `x`."""
    points = np.vstack([path.vertices for path in find(ax, "band")[i].get_paths()])
    return np.array([(min(ys), max(ys)) for ys in (points[points[:, 0] == each, 1] for each in x)]).T


def printed(ax):
    """The texts as they are rendered. Mathematics would come out in pieces."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.StringIO(), format="svg")
    return re.findall(r">([^<>]+)</text>", file.getvalue())
