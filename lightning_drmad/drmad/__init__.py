"""Tunes by reversing a whole fit: `replay/` records the fit, and `reverse/` differentiates it."""
