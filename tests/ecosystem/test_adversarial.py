"""scvi-tools' totalVI, unedited. With two batches of cells, it trains against a classifier with a second optimizer."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scvi

from lightning_drmad import Online
from tests.support.models import seed


def trained(*callbacks):
    seed()
    draws = np.random.default_rng(0)
    kinds = draws.gamma(1, 4, size=(4, 40))[draws.integers(4, size=400)]
    counts = draws.poisson(kinds).astype(np.float32)
    cells = anndata.AnnData(counts[:, :32], pd.DataFrame({"batch": ["a", "b"] * 200}, index=map(str, range(400))))
    cells.obsm["proteins"] = counts[:, 32:]
    scvi.model.TOTALVI.setup_anndata(cells, "proteins", batch_key="batch")
    model = scvi.model.TOTALVI(cells, n_latent=4, n_hidden=32, empirical_protein_background_prior=False)
    options = {
        "accelerator": "cpu",
        "enable_progress_bar": False,
        "early_stopping": False,
        "reduce_lr_on_plateau": False,
    }
    options |= {"lr": 1e-4, "batch_size": 32, "train_size": 0.7, "check_val_every_n_epoch": 1}
    model.train(15, adversarial_classifier=True, callbacks=list(callbacks), **options)
    assert len(model.trainer.optimizers) == 2
    return float(model.history["validation_loss"].iloc[-1, 0])


def test_online_tunes_both_rates_and_says_what_it_left_alone():
    with pytest.warns(match="The optimizers follow different losses"):
        tuned = trained(online := Online(monitor="validation_loss"))
    assert {"lr", "lr/1"} <= online.result.settings.keys() and not any(x["diverged"] for x in online.result.history)
    assert tuned < 0.9 * trained()
