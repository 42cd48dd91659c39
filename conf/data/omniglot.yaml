_target_: lightning_drmad.recipes.omniglot.Omniglot
root: data/omniglot
mirror: https://raw.githubusercontent.com/brendenlake/omniglot/master/python/
alphabets: [Balinese, Greek, Korean, Latin, Sanskrit]
seed: ${seed}
