"""What a person sees: progress, logs, figures and the report."""
