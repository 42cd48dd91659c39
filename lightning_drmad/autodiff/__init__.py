"""Makes a user's step twice differentiable, and takes its derivatives. It does not import Lightning.

Ordinary training code gets in the way of that. Some operations have no second derivative (`equivalents`), some code
cuts the graph (`keep_graph`, `force_graph`), and normalisation layers carry state that autograd does not see
(`running_statistics`).
"""
