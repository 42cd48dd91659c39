"""What is tuned. Imports torch only."""
