"""The result of tuning, and the ways to show it: progress bars, logs, a text summary, figures and an HTML report."""
