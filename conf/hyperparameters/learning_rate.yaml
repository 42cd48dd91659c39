lr:
  _target_: lightning_drmad.LearningRate
  knots: 1  # more make a schedule, which needs reverse=exact
