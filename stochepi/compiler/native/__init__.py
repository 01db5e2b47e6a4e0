"""From numba and LLVM source to cached machine code. Nothing here knows about epidemics."""
