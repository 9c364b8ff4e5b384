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

WINDOW = 256


def _load(kind: Any, name: str) -> tuple[Any, Any]:
    """The model, in float32, and its tokenizer."""
    return kind.from_pretrained(name, dtype=torch.float32).eval(), AutoTokenizer.from_pretrained(name)


def smollm2(gguf: Path | None = None) -> tuple[Any, Any]:
    """With a `gguf` file, which needs the package of that name, its quantized weights are expanded to float32."""
    model, tokenizer = _load(AutoModelForCausalLM, "HuggingFaceTB/SmolLM2-135M-Instruct")
    if gguf is not None:
        read = AutoModelForCausalLM.from_pretrained(gguf.parent, gguf_file=gguf.name, dtype=torch.float32)
        model.load_state_dict(read.state_dict())
    return model, tokenizer


def windows(tokenizer: Any, data: Path, part: str) -> torch.Tensor:
    """WikiText-2's "valid" or "test" part, in rows of 256 tokens."""
    text = lzma.decompress(next(data.glob(f"text/wikitext2-{part}*.txt.xz")).read_bytes()).decode()
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
    return tokens[: len(tokens) // WINDOW * WINDOW].view(-1, WINDOW)


def minilm() -> tuple[Any, Any]:
    return _load(AutoModel, "sentence-transformers/all-MiniLM-L6-v2")


def sentence_pairs(data: Path, part: str) -> pd.DataFrame:
    """STS-B's "train" or "test" part."""
    return pd.read_csv(data / f"text/stsb-en-{part}.csv", names=["first", "second", "score"])
