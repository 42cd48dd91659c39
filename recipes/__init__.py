"""The experiments behind `drmad experiment=...`. They use the public API only, and are examples, not part of it."""
