"""The one door to Lightning: both package names, every version difference, every private attribute and patch."""
