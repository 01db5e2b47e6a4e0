"""From a model's expressions and a kernel's source to cached machine code."""
