"""Two small pretrained models and their text, for the benchmarks of compression and training.

The models come from the Hugging Face Hub at first use. SmolLM2-135M-Instruct is Hugging Face's, and all-MiniLM-L6-v2
is from Sentence Transformers. WikiText-2: Merity et al. 2016. STS benchmark: Cer et al. 2017.
"""

import lzma
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from transformers import AutoModel, AutoModelForCausalLM, AutoTokenizer

WINDOW, SMOLLM2 = 256, "HuggingFaceTB/SmolLM2-135M-Instruct"


def _load(kind: Any, name: str, **options: Any) -> tuple[Any, Any]:
    """The model, in float32, and its tokenizer."""
    return kind.from_pretrained(name, dtype=torch.float32, **options).eval(), AutoTokenizer.from_pretrained(name)


def language_model(name: str, **options: Any) -> tuple[Any, Any]:
    return _load(AutoModelForCausalLM, name, **options)


def smollm2() -> tuple[Any, Any]:
    return language_model(SMOLLM2)


def windows(tokenizer: Any, data: Path, part: str) -> torch.Tensor:
    """WikiText-2's "valid" or "test" part, in rows of 256 tokens."""
    return in_windows(
        tokenizer, lzma.decompress(next(data.glob(f"text/wikitext2-{part}*.txt.xz")).read_bytes()).decode()
    )


def in_windows(tokenizer: Any, text: str) -> torch.Tensor:
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
    return tokens[: len(tokens) // WINDOW * WINDOW].view(-1, WINDOW)


def minilm() -> tuple[Any, Any]:
    return _load(AutoModel, "sentence-transformers/all-MiniLM-L6-v2")


def sentence_pairs(data: Path, part: str) -> pd.DataFrame:
    """STS-B's "train" or "test" part."""
    return pd.read_csv(data / f"text/stsb-en-{part}.csv", names=["first", "second", "score"])
