"""Tunes the hyperparameter values during one fit.

The `Online` callback sets a `Tuner` to watch the fit. At the steps that the `UpdateSchedule` chooses, the tuner
calls `estimate` for a hypergradient, has `Updates` move the values, and adds an entry to the `UpdateLog`.
"""
