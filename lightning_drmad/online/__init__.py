"""Tunes the hyperparameter values during one fit.

The `Online` callback sets a `Tuner` to watch the fit. That has a `RateSearch` choose the learning rate, `Updates` move
the values by their hypergradients, `Looks` weigh the examples, and `BestWeights` choose the weights that the user gets.
Each works in `Pauses`, within a `Budget`, and adds entries to the `UpdateLog`.
"""
