"""What the callbacks share. `Frozen` applies fixed values to a fit, and `TuningCallback` adds an objective to that.

`Online` and `DrMAD` extend the latter. The mixin is here too.
"""
