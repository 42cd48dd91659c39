"""Moves penalties, dropout and other numbers by their hypergradients. Start with `updates`."""
