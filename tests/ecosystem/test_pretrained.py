"""A short fine-tune of a real pretrained model, which is downloaded from Hugging Face."""

import random

import pytest
import torch
import transformers
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.pretrained_models import MINILM, FineTune, SentenceClassifier
from lightning_drmad import L2, ExampleWeights, Online
from lightning_drmad.kinds.dropout_sites import rates_of_dropout
from lightning_drmad.kinds.loss_weighting import Probing
from tests.ecosystem.fits import QUIET

TOPICS = [
    "apple bread cheese soup rice pasta onion butter salad cake honey lemon",
    "horse tiger rabbit eagle salmon mouse sheep wolf spider whale goat frog",
    "hammer drill wrench shovel ladder needle chisel rake axe brush knife rope",
]
FORMS = ["I saw the {} today", "where is my {}", "that {} is not for sale", "she drew a {}", "no more {}, thanks"]


def fine_tuned(lora, *callbacks):
    """The test loss, on nouns that training never saw, and the change in the embeddings of words that never occur."""
    rows = [
        (form.format(noun), topic, i)
        for topic, nouns in enumerate(TOPICS)
        for i, noun in enumerate(nouns.split())
        for form in FORMS
    ]
    random.Random(0).shuffle(rows)
    texts, topics, places = zip(*rows)
    tokens = AutoTokenizer.from_pretrained(MINILM)(list(texts), padding=True, return_tensors="pt")["input_ids"]
    part = torch.tensor(places) // 4
    train, val, test = ((tokens[part == i], torch.tensor(topics)[part == i]) for i in range(3))
    torch.manual_seed(0)
    model = FineTune(SentenceClassifier(len(TOPICS), lora=lora), 1e-3 if lora else 1e-4)
    words = model.net.encoder.get_input_embeddings().weight
    unseen = torch.ones(len(words), dtype=torch.bool).index_fill(0, tokens.unique(), False)
    first = words.detach()[unseen]
    trainer = Trainer(
        max_steps=100, callbacks=list(callbacks), enable_checkpointing=False, limit_val_batches=0, **QUIET
    )
    trainer.fit(model, DataLoader(TensorDataset(*train), 4, shuffle=True), DataLoader(TensorDataset(*val), 4))
    with torch.no_grad():
        return float(model.eval().training_step(test, 0)), words[unseen] - first


@pytest.mark.parametrize("lora", [False, True], ids=["whole", "lora"])
def test_online_does_no_harm_to_minilm(lora):
    online = Online({"l2": L2()}, max_cost=2)  # so short a fit would otherwise have a single update
    (plain, plain_change), (tuned, change) = fine_tuned(lora), fine_tuned(lora, online)
    assert tuned < 1.01 * plain
    assert torch.equal(change, plain_change)
    assert sum(not entry["diverged"] for entry in online.result.history[1:-1]) >= 2


def test_online_finds_minilms_dropout_and_rate():
    fine_tuned(True, online := Online(max_cost=2))
    first, last = online.result.history[0]["settings"], online.result.settings
    assert last["lr"] >= first["lr"] == 1e-3
    in_attention = [key for key in last if key.endswith("attention.self.dropout")]
    assert len(in_attention) == 6 and all(last[key] != first[key] for key in in_attention)


def test_example_weights_land_on_the_sequences_of_a_models_own_token_loss():
    net = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2").eval()
    tokens, weights = torch.randint(1000, (3, 6), generator=torch.manual_seed(0)), torch.tensor([0.0, 0.5, 2.5])
    batch = {"input_ids": tokens, "labels": tokens.where(torch.arange(6) < torch.tensor([[6], [3], [5]]), -100)}
    with Probing(batch, weights, lambda: False) as probe:
        output = net(**batch)
    probe.verify("rows", output.loss)
    each = torch.nn.functional.cross_entropy(output.logits[:, :-1].mT, batch["labels"][:, 1:], reduction="none")
    torch.testing.assert_close(
        output.loss, weights @ each.sum(1) / (batch["labels"][:, 1:] >= 0).sum(), rtol=1e-4, atol=0
    )


@pytest.mark.filterwarnings("error::lightning_drmad.DrMADWarning")
def test_minilms_examples_are_scored_with_no_edit():
    fine_tuned(True, online := Online({"rows": ExampleWeights()}))
    assert sum(online.result.examples()["scored"]) > 45


@pytest.mark.parametrize("name", ["GPTBigCode", "VJEPA2"])
def test_dropout_that_attention_holds_as_a_float_is_found(name):
    if name == "GPTBigCode":
        config = transformers.GPTBigCodeConfig(n_layer=1, n_embd=8, n_head=2, attn_pdrop=0.2)
    else:
        sizes = {"hidden_size": 24, "num_attention_heads": 2, "num_hidden_layers": 1, "pred_num_hidden_layers": 1}
        config = transformers.VJEPA2Config(**sizes, attention_probs_dropout_prob=0.2)
    sites = rates_of_dropout(transformers.AutoModel.from_config(config)).values()
    assert any(site.attribute != "p" and site.rate == 0.2 for site in sites)
