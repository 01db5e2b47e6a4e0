"""The labelled result, its file format and its plots."""
