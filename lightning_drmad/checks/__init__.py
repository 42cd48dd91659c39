"""Refusals, and the self-check."""
