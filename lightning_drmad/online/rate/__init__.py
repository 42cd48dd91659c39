"""Chooses the learning rate by trials. Start with `rate_search`."""
