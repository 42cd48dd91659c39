"""Chooses between the raw weights, their average and an earlier one. Start with `best_weights`."""
