defaults:
  - digits

noisy_pixels: 0.5
