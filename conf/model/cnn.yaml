defaults:
  - /recipe_models@_global_
  - optimizer: sgd

_target_: lightning_drmad.recipes.classifiers.CNN
channels: [8, 16]
