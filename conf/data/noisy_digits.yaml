defaults:
  - digits
  - /noisy_job@_global_

noisy_pixels: 0.5
