"""Estimates hypergradients at the present weights, and turns any hypergradient into new values."""
