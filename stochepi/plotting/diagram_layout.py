"""Where the boxes, arrows and labels of a flow diagram go. Points are complex numbers, in inches."""

from collections.abc import Iterable, Sequence
from itertools import combinations, product

import networkx as nx
import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]
_ALONG = np.linspace(0, 1, 161)
_STUB = 0.5


def columns(count: int, links: Sequence[tuple[int, int]], infected: Iterable[int]) -> list[list[int]]:
    """People flow rightwards. Compartments that exchange people both ways, as N and D do, share a column."""
    sick = set(infected)
    exchanges = nx.empty_graph(count)
    exchanges.add_edges_from((a, b) for a, b in links if (b, a) in links and (a in sick) == (b in sick))
    groups = [group for group in nx.connected_components(exchanges) if len(group) == 2 < count]
    leader = {index: index for index in range(count)} | {i: min(group) for group in groups for i in group}
    forward = nx.DiGraph()
    forward.add_nodes_from(leader.values())
    # A link that would close a cycle runs back. Links against the declared order are the first to do so.
    for a, b in sorted(((leader[a], leader[b]) for a, b in links), key=lambda link: link[0] > link[1]):
        if not nx.has_path(forward, b, a):
            forward.add_edge(a, b)
    ranks = list(nx.topological_generations(forward))
    return _untangled([[i for i in range(count) if leader[i] in rank] for rank in ranks], links)


def _untangled(columns: list[list[int]], links: Sequence[tuple[int, int]]) -> list[list[int]]:
    """Exchange boxes within a column for as long as that straightens the links."""

    def slant() -> float:
        row = {index: k - len(column) / 2 for column in columns for k, index in enumerate(column)}
        return sum((row[a] - row[b]) ** 2 for a, b in links)

    for column in columns * 3:
        for i, j in combinations(range(len(column)), 2):
            before = slant()
            column[i], column[j] = column[j], column[i]
            if slant() >= before:
                column[i], column[j] = column[j], column[i]
    return columns


def _within(points: Points, centre: complex, size: complex) -> NDArray[np.bool_]:
    offsets = points - centre
    return (np.abs(offsets.real) < size.real / 2) & (np.abs(offsets.imag) < size.imag / 2)


def _rounded(corners: Points) -> Points:
    lengths = np.concatenate([[0], np.cumsum(np.abs(np.diff(corners)))])
    along = np.arange(0, lengths[-1], 0.025)
    return np.convolve(np.interp(along, lengths, corners), np.full(11, 1 / 11), "valid")


class Placement:
    """Each arrow and label takes, of several candidates, the place where it is least in the way."""

    def __init__(self, centres: Sequence[complex], box: complex) -> None:
        self.centres, self.box = centres, box
        self._ink: Points = np.empty(0, complex)
        self._labels: list[tuple[complex, complex]] = []

    def _obstruction(self, path: Points, ends: Iterable[int]) -> float:
        others = [centre for index, centre in enumerate(self.centres) if index not in ends]
        through = sum(_within(path, centre, self.box + 0.5 + 0.5j).mean() for centre in others)
        through += sum(_within(path, centre, self.box).any() for centre in others) / 2
        gaps = np.abs(path[::2, None] - self._ink[None]).min(axis=1, initial=1.0)
        through += sum(_within(path, centre, size + 0.15 + 0.15j).any() for centre, size in self._labels) / 10
        cost = 100 * through + 4 * (gaps < 0.05).any() + 6 * (gaps < 0.35).mean() + 6 * (gaps < 0.1).mean()
        return float(cost)

    def _trimmed(self, path: Points, ends: Iterable[int]) -> Points:
        for end in ends:
            path = path[~_within(path, self.centres[end], self.box + 0.08 + 0.08j)]
        return path

    def _take(self, candidates: list[tuple[float, Points]], ends: tuple[int, ...]) -> Points:
        paths = [(cost, self._trimmed(path, ends)) for cost, path in candidates]
        _, path = min(paths, key=lambda entry: entry[0] + self._obstruction(entry[1], ends))
        self._ink = np.concatenate([self._ink, path[::2]])
        return path

    def straight(self, source: int, target: int, is_two_way: bool) -> Points | None:
        """The straight arrow between two boxes, unless another box is in its way."""
        start, end = self.centres[source], self.centres[target]
        path = start + (end - start) * _ALONG + is_two_way * 0.09j * (end - start) / abs(end - start)
        others = [centre for index, centre in enumerate(self.centres) if index not in (source, target)]
        if any(_within(path, centre, self.box + 0.3 + 0.3j).any() for centre in others):
            return None
        return self._take([(0.0, path)], (source, target))

    def detour(self, source: int, target: int) -> Points:
        """An arc or, for a flow back to the left, a way round the outside."""
        start, end = self.centres[source], self.centres[target]
        left, inset, s = 1j * (end - start) / abs(end - start), (end - start) * 0.2, _ALONG
        candidates = []
        for size, side in product(np.arange(0.6, 4.0, 0.3), (1, -1)):
            if end.real < start.real:
                level = side * (max(side * start.imag, side * end.imag) + size)
                for shift in (0.0, -0.16, 0.16):
                    corners = [start + shift, complex(start.real + shift, level)]
                    corners += [complex(end.real - shift, level), end - shift]
                    candidates.append((size + abs(shift) + 0.01 * side, _rounded(np.array(corners))))
            else:
                first, second = start + inset + side * size * left, end - inset + side * size * left
                path = (1 - s) ** 3 * start + 3 * s * (1 - s) * ((1 - s) * first + s * second) + s**3 * end
                candidates.append((size - 0.01 * side, path))
        return self._take(candidates, (source, target))

    def loop(self, index: int) -> Points:
        """An arrow back to the same box, for a move between its labels."""
        turn = 1j - 1j * np.exp(-2j * np.pi * _ALONG)
        sides = [-1, 1, 1j, -1j] if self.centres[index].imag < 0 else [1, -1, 1j, -1j]
        rims = [self.box.imag / 2] * 2 + [self.box.real / 2] * 2
        paths = (side * (1j * (rim - 0.1) + 0.27 * turn) for side, rim in zip(sides, rims, strict=True))
        return self._take([(0.4 * k, self.centres[index] + x) for k, x in enumerate(paths)], (index,))

    def stub(self, index: int, is_inward: bool) -> Points:
        """An arrow from nowhere, for births, or to nowhere, for deaths."""
        angles = [180, 90, 135, -90, -135] if is_inward else [-90, 90, 0, -55, 55, -125, 125, 180]
        if not is_inward and self.centres[index].imag > 0:
            angles.insert(0, 90)
        candidates = []
        for preference, angle in enumerate(angles):
            way = np.exp(1j * np.radians(angle))
            rim = min(self.box.real / max(abs(way.real), 1e-9), self.box.imag / max(abs(way.imag), 1e-9)) / 2
            path = self.centres[index] + way * (rim + _STUB) * _ALONG
            candidates.append((0.4 * preference, path[::-1] if is_inward else path))
        return self._take(candidates, (index,))

    def label(self, path: Points, size: complex, free_end: int | None) -> complex:
        """The centre of a label beside its arrow or, for a stub, beyond its free end."""
        candidates = []
        for share in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8):
            k = int(share * (len(path) - 1))
            left = 1j * (path[k + 1] - path[k])
            for way in (left, -left):
                cost = 2 * abs(share - 0.5) + 0.3 * (way.imag < -1e-9) + 0.1 * (way.real < -1e-9)
                candidates.append((cost, self._beside(path[k], way, size)))
        if free_end is not None:
            outward = path[free_end] - path[len(path) // 2]
            candidates.append((-1.0, self._beside(path[free_end], outward, size)))
        _, centre = min(candidates, key=lambda entry: entry[0] + self._clutter(entry[1], size, path))
        self._labels.append((centre, size))
        return centre

    @staticmethod
    def _beside(point: complex, way: complex, size: complex) -> complex:
        way /= abs(way)
        return complex(point + way * (0.06 + (abs(way.real) * size.real + abs(way.imag) * size.imag) / 2))

    def _clutter(self, centre: complex, size: complex, own: Points) -> float:
        taken = [*self._labels, *((box, self.box) for box in self.centres)]
        here = np.array([centre])
        overlaps = sum(bool(_within(here, other, size + extent + 0.08 + 0.05j)[0]) for other, extent in taken)
        others = self._ink[~np.isin(self._ink, own)]
        crossed = _within(self._ink, centre, size + 0.04 + 0.04j).any()
        close = sum(_within(here, other, size + extent + 0.2 + 0.2j)[0] for other, extent in self._labels)
        beside = _within(others, centre, size + 0.3 + 0.3j).any()
        return float(20 * (overlaps + close / 10) + 10 * crossed + 1.5 * beside)
