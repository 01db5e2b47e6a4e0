"""What the compiled engines share: drivers in Python, and parts of kernels in numba.

A kernel's module is imported only when its machine code is not yet cached.
Arrays are bare pointers, so `x + node * STATES()` is a node's row. Capitalised calls such as `STATES()` are
constants of the model, which LLVM folds once the model is linked in.
"""
