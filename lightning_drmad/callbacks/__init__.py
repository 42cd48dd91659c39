"""The callbacks and the mixin. Start reading here."""
