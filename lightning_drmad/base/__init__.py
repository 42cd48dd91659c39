"""What every other folder stands on: errors, tensors, patches, ranks, and bytes on disk."""
