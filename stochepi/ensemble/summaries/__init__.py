"""Streaming statistics, for keep="summary" and for precision."""
