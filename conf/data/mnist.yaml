defaults:
  - digits

root: data/mnist
train_size: 10000
val_size: 3000
test_size: 3000
