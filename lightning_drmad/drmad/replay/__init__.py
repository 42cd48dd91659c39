"""Records a fit and runs its steps again, for the reverse pass of `DrMAD`. `Online` uses none of this."""
