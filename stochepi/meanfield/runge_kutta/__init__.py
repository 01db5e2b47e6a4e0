"""The compiled solver: one kernel for every model, which it is given as tapes of operations.

`program.py` makes the tapes, `driver.py` calls the kernel, and `kernel.py` is the algorithm.
"""
