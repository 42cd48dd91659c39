_target_: lightning_drmad.recipes.digits.Digits
root: null  # mlxtend's 5,000 digits
mirror: https://ossci-datasets.s3.amazonaws.com/mnist/
train_size: 2000
val_size: 2000
test_size: 1000
batch_size: 50
noisy_pixels: 0.0
wrong_labels: 0.0
shuffle: false
seed: ${seed}
