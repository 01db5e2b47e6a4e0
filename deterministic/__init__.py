"""The mean field of a compartmental model: integration and analysis."""
