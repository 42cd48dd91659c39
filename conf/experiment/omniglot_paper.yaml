# @package _global_
# Section 4.3 with the settings of its published run, which the paper takes from Maclaurin, Duvenaud and Adams (2015).
defaults:
  - omniglot
  - _self_

data:
  alphabets:
    - Aurek-Besh
    - Blackfoot_(Canadian_Aboriginal_Syllabics)
    - Hebrew
    - N_Ko
    - Ojibwe_(Canadian_Aboriginal_Syllabics)
  half_turn: false
  quarter_turn: true
  split_by_character: true
model:
  mean_of_tasks: true
meta:
  steps: 20
  held_out: 0.0
  patience: null
  keep: last  # each step has its own split, so the steps' losses cannot be compared
  optimizer:
    lr: 2.0  # ten times the published rate, at which twenty steps leave the values still moving
    momentum: 0.0
