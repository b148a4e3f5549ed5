"""A model's states and moves as boxes and arrows. Lengths are in inches, on a figure of the diagram's own size."""

import textwrap
from collections import defaultdict
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Polygon

from .._results.fit import Fit
from .._solvers.expectation import graph_of
from ..models._graph import BIRTH, CHILDBIRTH, DEATH, Graph, Move
from ..models._model import Process
from . import _style as style

Path = Float[np.ndarray, "points 2"]
Arrow = tuple[int, int, str]  # its source, target and kind
Places = dict[int, Float[np.ndarray, "2"]]

_LOOKS: dict[str, dict[str, Any]] = {
    "Birth": {"color": style.BLUE, "linestyle": "-"},
    "Change of status": {"color": style.VERMILION, "linestyle": "--"},
    "Transition": {"color": style.INK, "linestyle": "--"},
    "Death": {"color": style.GREY, "linestyle": ":"},
    "Death in childbirth": {"color": style.GREEN, "linestyle": "-."},
}
_BENDS = [0.0, *(way * size for size in np.arange(0.1, 3, 0.1) for way in (1, -1))]
_STUBS = {"Death": np.array([0.13, -0.2]), "Death in childbirth": np.array([0.13, 0.2])}


def states(model: Process | Fit, *, ax: Axes | None = None) -> Axes:
    """A box for each state, and an arrow for each move. People start in the box with the heavy edge.

    Hoem's models have a column for each parity and a row for each status, and each state's deaths are a short arrow to
    a dagger. Any other model runs from left to right, with its dead states in grey.
    """
    graph = graph_of(model.model if isinstance(model, Fit) else model)
    gridded = _is_grid(graph)
    cells = _grid(graph) if gridded else _layers(graph)
    names = {i: _wrapped(graph.states[i].name) for i in cells}
    rows = [name.split("\n") for name in names.values()]
    half = np.array([0.12 + 0.036 * max(len(row) for lines in rows for row in lines), 0.1 + 0.08 * max(map(len, rows))])
    spacing = 2 * half + ((0.85, 0.65) if gridded else (1.1, 0.55))
    places = {i: cell * spacing for i, cell in sorted(cells.items())}

    causes: dict[Arrow, list[str]] = defaultdict(list)
    for move in graph.moves:
        causes[move.source, move.target, _kind(graph, move, gridded)].append(move.cause)
    paths = _paths(list(causes), places, half, gridded)

    points = np.vstack([*paths.values(), *(place + way * half for place in places.values() for way in (-1, 1))])
    lo, hi = points.min(0) - 0.25, points.max(0) + 0.25
    given, (width, height) = ax is not None, hi - lo
    (ax,) = style.panels(1, ax, (max(width, 4.5) + 0.1, height + 0.5))
    room = np.array(ax.get_position().size) * ax.figure.bbox.size / ax.figure.dpi
    font = 9 * (min(*(room / (hi - lo)), 1.3) if given else 1)
    for i, place in places.items():
        _box(ax, place, half, names[i], font, alive=graph.states[i].alive, first=i == 0)
    for (source, target, kind), path in paths.items():
        end = graph.states[target]
        _arrow(ax, path, _LOOKS[kind], f"{graph.states[source].name} → {end.name}")
        labels, text = causes[source, target, kind], {"ha": "center", "va": "center", "fontsize": 0.9 * font}
        if target not in places:
            ax.text(path[-1, 0] + 0.07, path[-1, 1], "†", color=_LOOKS[kind]["color"], **text)
        elif not gridded and (len(labels) > 1 or labels[0] not in (BIRTH, DEATH, str(end.name), end.status)):
            backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            x, y = path[len(path) // 2]
            beside = {"ha": "left"} if source == target else {"bbox": backing}
            ax.text(x + 0.05 * (source == target), y, style.plain("\n".join(labels)), **(text | beside))
    ax.set(xlim=(lo[0], hi[0]), ylim=(lo[1], hi[1]), aspect="equal")
    ax.set_axis_off()
    entries = {kind: Line2D([], [], **look) for kind, look in _LOOKS.items() if any(key[2] == kind for key in paths)}
    style.legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, fontsize=font, borderaxespad=0)
    return ax


def _is_grid(graph: Graph) -> bool:
    """Whether parity and status tell the living apart, and each dead state is the twin of a living one."""
    living = [state for state in graph.states if state.alive]
    twins = {f"dead, {state.name}" for state in living}
    cells = {(state.parity, state.status) for state in living if state.parity is not None}
    return len(cells) == len(living) and all(state.alive or state.name in twins for state in graph.states)


def _grid(graph: Graph) -> Places:
    statuses = list(dict.fromkeys(state.status for state in graph.states))
    return {i: np.array([s.parity, -statuses.index(s.status)]) for i, s in enumerate(graph.states) if s.alive}


def _layers(graph: Graph) -> Places:
    """A column for each number of moves from the start. The dead that several columns lead to lie below."""
    depth: dict[int, int] = {}
    for root in range(len(graph.states)):
        front, level = [root] * (root not in depth), 0
        while front:
            depth |= dict.fromkeys(front, level)
            front, level = [m.target for m in graph.moves if m.source in front and m.target not in depth], level + 1
    origins = {i: {depth[m.source] for m in graph.moves if m.target == i} for i in depth if not graph.alive[i]}
    below = [i for i in sorted(origins) if len(origins[i]) > 1]
    columns = defaultdict(list)
    for i in sorted(depth.keys() - below):
        columns[depth[i]].append(i)
    places = {
        i: np.array([x, (len(column) - 1) / 2 - row]) for x, column in columns.items() for row, i in enumerate(column)
    }
    bottom = min(place[1] for place in places.values()) - 1.3
    return places | {i: np.array([(max(columns) - len(below) + 1) / 2 + n, bottom]) for n, i in enumerate(below)}


def _wrapped(name: object) -> str:
    return "\n".join(textwrap.fill(part, 16) for part in str(name).split(", "))


def _kind(graph: Graph, move: Move, gridded: bool) -> str:
    if move.cause in (BIRTH, CHILDBIRTH):
        return "Birth" if move.cause == BIRTH else "Death in childbirth"
    if graph.alive[move.target] or (move.cause != DEATH and graph.starts_married and not gridded):
        return "Change of status" if gridded else "Transition"
    return "Death"


def _paths(arrows: list[Arrow], places: Places, half: np.ndarray, gridded: bool) -> dict[Arrow, Path]:
    """The shortest arrows are laid first. In a grid, every column repeats the arcs of the first."""
    paths: dict[Arrow, Path] = {}
    shapes: dict[tuple[object, ...], Path] = {}
    pairs = {arrow[:2] for arrow in arrows}
    steps = {arrow: (places.get(arrow[1], places[arrow[0]]) - places[arrow[0]]).round(6) for arrow in arrows}
    for arrow in sorted(arrows, key=lambda arrow: abs(steps[arrow]).sum()):
        source, target, kind = arrow
        start = places[source]
        if target not in places:
            paths[arrow] = start + half * np.sign(_STUBS[kind]) + np.linspace(0, 1, 12)[:, None] * _STUBS[kind]
        elif source == target:
            paths[arrow] = _loop(start, half, sum(other[:2] == arrow[:2] for other in paths))
        else:
            shape = (start[1], *steps[arrow]) if gridded else arrow
            if shape not in shapes:
                two_way = (target, source) in pairs
                shapes[shape] = _route(source, target, places, half, list(paths.values()), two_way) - start
            paths[arrow] = start + shapes[shape]
    return paths


def _route(source: int, target: int, places: Places, half: np.ndarray, taken: list[Path], two_way: bool) -> Path:
    """The flattest arc between two boxes that passes through no other box and lies along no other arrow."""
    start, end, t = places[source], places[target], np.linspace(0, 1, 200)[:, None]
    normal = np.array([start[1] - end[1], end[0] - start[0]]) / np.hypot(*(end - start))
    others = np.array([place for i, place in places.items() if i not in (source, target)]).reshape(-1, 1, 2)
    drawn = np.vstack([np.empty((0, 2)), *(path[::3] for path in taken)])
    drawn = drawn[np.hypot(*(drawn - (start + end) / 2).T) < np.hypot(*(end - start)) + 1]
    best, least = np.empty((0, 2)), np.inf
    for bend in _BENDS:
        arc = start + t * (end - start) + normal * (0.07 * two_way + 4 * bend * t * (1 - t))
        arc = arc[np.any(abs(arc - start) > half + 0.02, 1) & np.any(abs(arc - end) > half + 0.02, 1)]
        hidden = np.all(abs(arc - others) < half + 0.07, -1).sum()
        alongside = np.any(np.all(abs(arc[::4, None] - drawn) < 0.06, -1), 1).mean()
        if (cost := hidden + 3 * alongside + abs(bend)) < least:
            best, least = arc, cost
        if least <= abs(bend):
            break
    return best


def _loop(place: np.ndarray, half: np.ndarray, earlier: int) -> Path:
    angle = np.linspace(np.pi / 2, -np.pi / 2, 40)
    return place + np.column_stack([half[0] + (0.4 + 0.2 * earlier) * np.cos(angle), 0.6 * half[1] * np.sin(angle)])


def _box(ax: Axes, place: np.ndarray, half: np.ndarray, name: str, font: float, *, alive: bool, first: bool) -> None:
    look = {"facecolor": "#EAF3FA" if alive else "#DDDDDD", "edgecolor": style.INK, "linewidth": 2 if first else 0.8}
    ax.add_patch(FancyBboxPatch(tuple(place - half), *(2 * half), boxstyle="round,pad=0,rounding_size=0.07", **look))
    ax.text(place[0], place[1], style.plain(name), ha="center", va="center", fontsize=font, color=style.INK)


def _arrow(ax: Axes, path: Path, look: dict[str, Any], name: str) -> None:
    # Matplotlib's own arrows would dash their heads too.
    tip = path[-1]
    shaft = path[: max(np.flatnonzero(np.hypot(*(path - tip).T) > 0.08), default=0) + 1]
    along = (tip - shaft[-1]) / np.hypot(*(tip - shaft[-1]))
    across = 0.035 * np.array([-along[1], along[0]])
    ax.plot(*shaft.T, linewidth=1.3, gid=name, **look)
    ax.add_patch(Polygon([tip, tip - 0.1 * along + across, tip - 0.1 * along - across], color=look["color"], lw=0))
