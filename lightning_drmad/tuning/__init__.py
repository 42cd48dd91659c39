"""The callbacks and the mixin, which users meet first, and the code that updates the values."""
