"""What a fit leaves behind: its steps, batches, buffers and random state."""
