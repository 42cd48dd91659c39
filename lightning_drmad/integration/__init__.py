"""Everything that touches Lightning: the callback, recording a fit, and running its steps again."""
