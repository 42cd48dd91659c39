_target_: lightning_drmad.Shortcut
waypoints: 16
reverse_steps: null
