defaults:
  - /recipe_models@_global_
  - optimizer: sgd

_target_: lightning_drmad.recipes.classifiers.MLP
sizes: [784, 50, 50, 50, 10]
activation: Tanh  # a class in torch.nn
init_std: null
