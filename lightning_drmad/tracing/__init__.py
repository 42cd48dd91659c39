"""Keeps a graph through code that was written to drop it. Imports torch only."""
