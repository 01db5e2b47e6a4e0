"""Running many: chunks, executors, sweeps and streaming summaries."""
