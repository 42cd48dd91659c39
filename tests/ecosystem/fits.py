"""One small fit for each model. Each takes a callback and returns the Trainer that ran."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule, Trainer
from torch.utils.data import DataLoader

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def is_wide():
    return torch.get_default_dtype() == torch.float64


def precision():
    return {"precision": "64-true" if is_wide() else "32-true"}


def floats(array):
    return np.asarray(array, dtype=np.float64 if is_wide() else np.float32)


def wave(length):
    return floats(np.sin(np.arange(length) / 3) + 0.3 * np.random.default_rng(0).normal(size=length))


def with_darts(name, callback, **settings):
    from darts import TimeSeries, models

    series = TimeSeries.from_values(wave(110))
    model = getattr(models, name)(
        input_chunk_length=8,
        output_chunk_length=2,
        n_epochs=4,
        batch_size=16,
        random_state=0,
        optimizer_kwargs={"lr": 0.01},
        pl_trainer_kwargs={"callbacks": [callback], **QUIET},
        **settings,
    )
    return model.fit(series[:70], val_series=series[70:]).trainer


def with_forecasting(name, callback, **settings):
    import pytorch_forecasting

    rows = pd.DataFrame({"value": wave(120), "time": np.tile(np.arange(60), 2), "group": np.repeat(["a", "b"], 60)})
    training = pytorch_forecasting.TimeSeriesDataSet(
        rows[rows.time < 42],
        time_idx="time",
        target="value",
        group_ids=["group"],
        max_encoder_length=8,
        max_prediction_length=2,
        time_varying_unknown_reals=["value"],
    )
    validation = pytorch_forecasting.TimeSeriesDataSet.from_dataset(training, rows, min_prediction_idx=42)
    model = getattr(pytorch_forecasting, name).from_dataset(training, learning_rate=0.01, **settings)
    trainer = Trainer(max_epochs=4, gradient_clip_val=0.5, callbacks=[callback], **QUIET, **precision())
    trainer.fit(model, training.to_dataloader(batch_size=16), validation.to_dataloader(train=False, batch_size=16))
    return trainer


def with_tabular(name, callback, **settings):
    from pytorch_tabular import TabularModel, models
    from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig

    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 4)), columns=list("abcd"))
    rows["kind"], rows["y"] = np.where(rows.d > 0, "up", "down"), np.where(rows.a + rows.b * rows.c > 0, "yes", "no")
    model = TabularModel(
        data_config=DataConfig(["y"], continuous_cols=list("abc"), categorical_cols=["kind"], pin_memory=False),
        model_config=getattr(models, name)(task="classification", learning_rate=0.01, **settings),
        optimizer_config=OptimizerConfig(),
        trainer_config=TrainerConfig(
            batch_size=20,
            max_epochs=4,
            accelerator="cpu",
            progress_bar="none",
            precision=precision()["precision"][:2],
            trainer_kwargs={"enable_model_summary": False},
        ),
        verbose=False,
    )
    model.fit(rows[:80], rows[80:], callbacks=[callback])
    return model.trainer


def with_scvi(callback):
    import scvi

    scvi.settings.seed = 0
    cells = scvi.data.synthetic_iid(batch_size=50, n_genes=20)
    scvi.model.SCVI.setup_anndata(cells, batch_key="batch")
    model = scvi.model.SCVI(cells, n_hidden=8, n_latent=3)
    model.train(
        max_epochs=4,
        train_size=0.6,
        batch_size=16,
        check_val_every_n_epoch=1,
        callbacks=[callback],
        accelerator="cpu",
        enable_progress_bar=False,
        plan_kwargs={"lr": 0.01},
        **precision(),
    )
    return model.trainer


class FineTuner(LightningModule):
    """The wrapper that Lightning's own examples put around a Hugging Face model."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch, batch_idx):
        return self.model(**batch).loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.model(**batch).loss)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


def with_transformers(name, callback, **lora):
    import peft
    import transformers

    words = torch.randint(0, 6, (72, 1)) + torch.randint(0, 3, (72, 6)).cumsum(1)
    if name == "gpt2":
        config = transformers.GPT2Config(vocab_size=20, n_positions=8, n_embd=8, n_layer=1, n_head=2)
        model, labels = transformers.GPT2LMHeadModel(config), words
    else:
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
        config = transformers.BertConfig(vocab_size=20, pad_token_id=None, initializer_range=0.3, **sizes)
        model, labels = transformers.BertForSequenceClassification(config), words[:, 0] % 2
    model = peft.get_peft_model(model, peft.LoraConfig(r=2, **lora)) if lora else model
    rows = [{"input_ids": x, "labels": y} for x, y in zip(words, labels)]
    trainer = Trainer(max_epochs=4, callbacks=[callback], enable_checkpointing=False, **QUIET)
    trainer.fit(FineTuner(model.train()), DataLoader(rows[:48], 12, shuffle=True), DataLoader(rows[48:], 12))
    return trainer


def with_optimizer(name, callback):
    import pytorch_optimizer

    from tests.support.cases import optimizing

    build = getattr(pytorch_optimizer, name)
    return optimizing(lambda parameters: build(list(parameters), lr=0.02), options={"max_steps": 16}).fit(callback)[1]


class Fit(NamedTuple):
    run: Callable
    monitor: str = "val_loss"


FITS = {
    "darts, N-BEATS": Fit(partial(with_darts, "NBEATSModel", num_stacks=2, num_layers=2, layer_widths=8)),
    "darts, LSTM": Fit(partial(with_darts, "BlockRNNModel", model="LSTM", hidden_dim=6)),
    "darts, TFT": Fit(partial(with_darts, "TFTModel", hidden_size=4, num_attention_heads=2, add_relative_index=True)),
    "forecasting, TFT": Fit(
        partial(with_forecasting, "TemporalFusionTransformer", hidden_size=4, hidden_continuous_size=2)
    ),
    "forecasting, DeepAR": Fit(partial(with_forecasting, "DeepAR", hidden_size=4)),
    "tabular, embeddings": Fit(partial(with_tabular, "CategoryEmbeddingModelConfig", layers="8-8"), "valid_loss"),
    "tabular, FT-Transformer": Fit(
        partial(with_tabular, "FTTransformerConfig", input_embed_dim=4, num_heads=2, num_attn_blocks=1), "valid_loss"
    ),
    "scvi": Fit(with_scvi, "validation_loss"),
    "gpt2": Fit(partial(with_transformers, "gpt2")),
    "gpt2, LoRA": Fit(partial(with_transformers, "gpt2", target_modules=["c_attn"], fan_in_fan_out=True)),
    "bert, DoRA": Fit(partial(with_transformers, "bert", task_type="SEQ_CLS", use_dora=True)),
    **{name: Fit(partial(with_optimizer, name)) for name in ("Ranger", "Lamb", "AdaBelief", "MADGRAD")},
}
