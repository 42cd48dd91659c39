# On noisy pixels the gain comes in the first few steps. Other data keeps the usual patience.
meta:
  patience: 3
