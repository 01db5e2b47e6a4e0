"""Contact between labels, within one node: each block of terms times the sum of its scaled layers.

`values` are the node's contact terms, which are changed in place, and `c` is its own row of coefficients. A
block's layers are stacked into one tall matrix, which all nodes share.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared import model
from stochepi.engines.shared.dense_product import LONE_PANELS, PANEL
from stochepi.engines.shared.job import Fault, NodesJob
from stochepi.engines.shared.model import BLOCKS, block_first, block_matrix, block_size, first_layer
from stochepi.engines.shared.runs import LARGEST, report


@inlined
def _mix_block(job: NodesJob, values: Floats, block: int) -> None:
    """Given `layer_scales`."""
    own, size, first = values + block_first(block), block_size(block), first_layer(block)
    layers, matrix = first_layer(block + 1) - first, job.layer_matrices + block_matrix(block)
    for row in range(0, layers * size, PANEL * LONE_PANELS):
        model.multiply_lone(matrix + row * size, size, own, job.by_layer + row, 0, job.every_label, size)
    for label in range(size):
        mixed = 0.0
        for layer in range(layers):
            mixed += job.layer_scales[first + layer] * job.by_layer[layer * size + label]
        own[label] = mixed


@inlined
def find_layer_scales(job: NodesJob, c: Floats, node: int, t: float) -> None:
    for layer in range(first_layer(BLOCKS())):
        scale = model.layer_scale(layer, c, job.tables, t)
        if not 0 <= scale <= LARGEST:
            report(job, Fault.INVALID_LAYER_SCALE.value, layer, node, t, scale, job.x)
            scale = 0.0
        job.layer_scales[layer] = scale


@kernel
def mix_labels(job: NodesJob, values: Floats, c: Floats, node: int, t: float) -> None:
    find_layer_scales(job, c, node, t)
    for block in range(BLOCKS()):
        _mix_block(job, values, block)


@kernel
def bound_labels(job: NodesJob, values: Floats, c: Floats, side: int) -> None:
    """As `mix_labels`, at the scales' lower (0) or upper (1) bounds over the window."""
    for layer in range(first_layer(BLOCKS())):
        job.layer_scales[layer] = max(model.layer_scale_bound(2 * layer + side, c), 0.0)
    for block in range(BLOCKS()):
        _mix_block(job, values, block)


@inlined
def _layer_entry(job: NodesJob, block: int, layer: int, row: int, column: int) -> float:
    size = block_size(block)
    row += (layer - first_layer(block)) * size
    return float(
        job.layer_matrices[block_matrix(block) + (row // PANEL * size + column) * PANEL + row % PANEL]
    )


@inlined
def scaled_entry(job: NodesJob, block: int, row: int, column: int) -> float:
    """Of the sum of a block's layers, given `layer_scales`."""
    entry = 0.0
    for layer in range(first_layer(block), first_layer(block + 1)):
        entry += job.layer_scales[layer] * _layer_entry(job, block, layer, row, column)
    return entry
