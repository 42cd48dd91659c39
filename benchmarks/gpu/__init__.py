"""Checks of `Online` on an accelerator, each beside a plain fit. `make check-gpu` runs them."""
