defaults:
  - /recipe_models@_global_
  - optimizer: sgd

_target_: lightning_drmad.recipes.classifiers.MLP
sizes: [784, 50, 50, 50, 10]
init_std: null
