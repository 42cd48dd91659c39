# The model declares its own, through DrMADMixin.
{}
