"""Applies hyperparameter values to a running fit."""
