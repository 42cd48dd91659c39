"""Fifteen ordinary models on real data. Each fits in a few seconds on one core, and knows nothing of this library."""

from benchmarks.workloads.base import Workload
from benchmarks.workloads.generative import Diffusion, Vae
from benchmarks.workloads.language import Gpt, Pronouncer, Tagger
from benchmarks.workloads.relations import Gcn, Recommender
from benchmarks.workloads.sequences import Forecaster, Solubility, Speech
from benchmarks.workloads.unusual import EmaDiffusion, Gan, MuonGpt
from benchmarks.workloads.vision import ResNet, UNet

UNUSUAL: tuple[type[Workload], ...] = (MuonGpt, Gan, EmaDiffusion)
WORKLOADS: tuple[type[Workload], ...] = (
    Gpt,
    Gcn,
    Forecaster,
    Recommender,
    Tagger,
    Pronouncer,
    Solubility,
    ResNet,
    Vae,
    Diffusion,
    Speech,
    UNet,
)
