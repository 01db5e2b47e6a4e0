"""A compiled solver for many small ODEs."""
