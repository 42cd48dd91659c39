defaults:
  - /recipe_models@_global_
  - optimizer: sgd

_target_: lightning_drmad.recipes.multitask.MultitaskMLP
sizes: [784, 400, 200, 55]
init_std: 0.135335  # exp(-2)
