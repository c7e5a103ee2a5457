"""Two small tasks. A worker's batch depends only on the seed, the worker and the step.

The variable FASHION_MNIST names another folder than Debian's dataset-fashion-mnist, and TEXT
another file than the King James Bible, which Debian's bible-kjv prints.
"""

import gzip
import os
import subprocess
from pathlib import Path

import numpy as np
import torch
from torch import nn


def text() -> bytes:
    if path := os.environ.get("TEXT"):
        return Path(path).read_bytes()
    return subprocess.run(["bible", "-l80", "gen1:1-rev22:21"], capture_output=True).stdout


class Fashion:
    """A convolutional network of 207,000 weights. The score is the accuracy in %."""

    rate, batch = 1e-3, 32

    def __init__(self) -> None:
        folder = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))

        def read(name: str, header: int) -> torch.Tensor:
            data = gzip.decompress((folder / f"{name}-ubyte.gz").read_bytes())
            return torch.tensor(np.frombuffer(data, np.uint8, offset=header))

        self._train, self._test = (
            (read(f"{part}-images-idx3", 16).view(-1, 1, 28, 28), read(f"{part}-labels-idx1", 8))
            for part in ("train", "t10k")
        )

    def model(self) -> nn.Module:
        return nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(1568, 128), nn.ReLU(), nn.Linear(128, 10)),
        ).to(memory_format=torch.channels_last)

    def loss(
        self, model: nn.Module, chance: np.random.Generator, rank: int, n: int
    ) -> torch.Tensor:
        images, labels = self._train
        rows = chance.integers(len(labels) // n, size=self.batch) * n + rank
        return nn.functional.cross_entropy(model(images[rows] / 128 - 0.5), labels[rows])

    def score(self, model: nn.Module) -> float:
        guesses = torch.cat([model(x / 128 - 0.5).argmax(1) for x in self._test[0].split(100)])
        return 100 * (guesses == self._test[1]).float().mean().item()


class _Transformer(nn.Module):
    def __init__(self, width: int, length: int) -> None:
        super().__init__()
        self.bytes, self.places = nn.Embedding(256, width), nn.Embedding(length, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256))
        self._mask = nn.Transformer.generate_square_subsequent_mask(length)

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        x = self.bytes(tokens) + self.places.weight
        for layer in self.layers:
            x = layer(x, self._mask, is_causal=True)
        return self.head(x)


class Language:
    """A transformer of 280,000 weights predicts the next byte. The score is the held-out loss."""

    rate, batch, length = 3e-3, 8, 64

    def __init__(self) -> None:
        data = torch.tensor(np.frombuffer(text(), np.uint8))
        rows = data.unfold(0, self.length + 1, self.length).long()
        is_held_out = torch.arange(len(rows)) % 64 == 0
        self._train, self._test = rows[~is_held_out], rows[is_held_out]

    def model(self) -> nn.Module:
        return _Transformer(96, self.length)

    def loss(
        self, model: nn.Module, chance: np.random.Generator, rank: int, n: int
    ) -> torch.Tensor:
        rows = chance.integers(len(self._train) // n, size=self.batch) * n + rank
        return self._loss(model, self._train[rows])

    def score(self, model: nn.Module) -> float:
        parts = self._test.split(32)
        return sum(self._loss(model, rows).item() * len(rows) for rows in parts) / len(self._test)

    def _loss(self, model: nn.Module, rows: torch.Tensor) -> torch.Tensor:
        return nn.functional.cross_entropy(model(rows[:, :-1]).flatten(0, 1), rows[:, 1:].flatten())


TASKS = {"fashion": Fashion, "language": Language}
