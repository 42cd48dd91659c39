"""Makes a user's step twice differentiable. Imports torch only."""
