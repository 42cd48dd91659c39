"""Runs the user's training and validation steps again, and leaves no trace."""
