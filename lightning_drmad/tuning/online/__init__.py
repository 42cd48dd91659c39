"""Tunes the values during one fit."""
