"""How far each count has moved since the table was made, as 16-bit fields, four in a word.

So a jump in a small model is one integer addition, and two more test every interval of its node. A field
holds _ZERO plus the move. In `word + floors` its top bit is set while the count is not below its interval,
and in `ceilings - word` while it is not above. MOST_ROOM keeps a field from ever carrying into the next.
"""

import numpy as np

from stochepi.compiler.native.jit import inlined
from stochepi.engines.few_nodes.job import FIELD_BITS, FIELDS, FewNodesJob
from stochepi.engines.few_nodes.model import WIDTH, WORDS
from stochepi.engines.shared.model import STATES

_ZERO, _TOP = 1 << FIELD_BITS - 2, 1 << FIELD_BITS - 1
_ONES = sum(1 << FIELD_BITS * field for field in range(FIELDS))
_ZEROS, _TOPS = np.uint64(_ZERO * _ONES), np.uint64(_TOP * _ONES)


@inlined
def word_of(node: int, state: int) -> int:
    return node * WORDS() + state // FIELDS


@inlined
def in_field(state: int, value: int) -> int:
    return value << FIELD_BITS * (state % FIELDS)


@inlined
def reset_node(job: FewNodesJob, node: int) -> None:
    """No move yet, and no room for one."""
    for word in range(node * WORDS(), (node + 1) * WORDS()):
        job.moved[word], job.floors[word], job.ceilings[word] = _ZEROS, _ZEROS, _TOPS + _ZEROS


@inlined
def give_room(job: FewNodesJob, node: int, state: int, down: int, up: int) -> None:
    job.floors[word_of(node, state)] += np.uint64(in_field(state, down))
    job.ceilings[word_of(node, state)] += np.uint64(in_field(state, up))


@inlined
def add(job: FewNodesJob, word: int, change: int) -> bool:
    """Returns whether the word's counts are still in their intervals."""
    job.moved[word] = moved = job.moved[word] + np.uint64(change)
    return bool((moved + job.floors[word]) & (job.ceilings[word] - moved) & _TOPS == _TOPS)


@inlined
def count_of(job: FewNodesJob, node: int, state: int) -> float:
    field = np.int64(job.moved[word_of(node, state)]) >> FIELD_BITS * (state % FIELDS) & 2 * _TOP - 1
    return float(job.origin[node * STATES() + state] + (field - _ZERO))


@inlined
def unpack(job: FewNodesJob, node: int) -> None:
    """Bring the node's row of `x` up to date."""
    for state in range(WIDTH()):
        job.x[node * STATES() + state] = count_of(job, node, state)
