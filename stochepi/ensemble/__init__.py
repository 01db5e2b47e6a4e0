"""Running many: threads, executors, sweeps, streaming summaries and stores."""

from stochepi.ensemble.simulation import simulate, sweep

__all__ = ["simulate", "sweep"]
