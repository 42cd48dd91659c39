_target_: lightning_drmad.Exact
memory_budget: null
spill_dir: null
