"""Weighs training examples by looks ahead. Start with `looks`."""
