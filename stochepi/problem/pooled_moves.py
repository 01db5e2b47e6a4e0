"""An event's moves as they are made: one amount at a time, shared among the labels that it covers."""

from collections.abc import Iterator, Sequence

from stochepi.model.events import Move


def pools(moves: Sequence[Move]) -> Iterator[tuple[int, range]]:
    """The place of each amount, and of the moves that share it. A plain move is its own only part."""
    first = 0
    while first < len(moves):
        end = first + 1 + moves[first].parts
        yield first, range(end - max(moves[first].parts, 1), end)
        first = end


def numbers_moved(moves: Sequence[Move]) -> list[Move]:
    """The moves whose amount is a number of people, rather than a chance or a share."""
    return [moves[first] for first, _ in pools(moves) if not moves[first].by_chance]
