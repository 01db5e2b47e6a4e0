"""Mesa's classes, imported without the side effect that Mesa 3.3 has on every later process pool."""

import multiprocessing

_start_method = multiprocessing.get_start_method(allow_none=True)
try:
    from mesa import Agent, DataCollector, Model
finally:
    multiprocessing.set_start_method(_start_method, force=True)

__all__ = ["Agent", "DataCollector", "Model"]
