"""Turns hypergradients into new values. Imports torch only."""
