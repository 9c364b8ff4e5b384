"""Compress a language model, refine it, save it, load it again and generate.

python examples/compress_language_model.py [--model NAME_OR_FOLDER --text FILE] [--ratio 0.75] [--steps 100]

Without a model, a very small one is first trained on the characters of Python's own help. Needs `transformers`.
"""

import argparse
import copy
import tempfile
from pathlib import Path
from pydoc_data.topics import topics

import torch
import transformers

import torchlr


def small_model(windows: torch.Tensor, steps: int) -> transformers.PreTrainedModel:
    config = transformers.LlamaConfig(
        vocab_size=256, hidden_size=48, intermediate_size=96, num_hidden_layers=2, num_attention_heads=2
    )
    model = transformers.LlamaForCausalLM(config)
    optimizer = torch.optim.AdamW(model.parameters(), 5e-3)
    for _ in range(steps):
        batch = windows[torch.randint(len(windows), (8,))]
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
    return model.eval()


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model")
    parser.add_argument("--text", type=Path)
    parser.add_argument("--ratio", type=float, default=0.75)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--folder", default=None, help="where to save; by default a temporary folder")
    arguments = parser.parse_args(argv)
    torch.manual_seed(0)

    text = arguments.text.read_text("utf-8") if arguments.text else topics["execmodel"] + topics["types"]
    tokenizer = transformers.AutoTokenizer.from_pretrained(arguments.model) if arguments.model else None
    tokens = torch.tensor(tokenizer(text).input_ids if tokenizer else list(" ".join(text.split()).encode()))
    windows = tokens.unfold(0, 64, 64)
    held_out, windows = windows[:8], windows[8:]
    if tokenizer:
        teacher = transformers.AutoModelForCausalLM.from_pretrained(arguments.model, dtype=torch.float32)
    else:
        teacher = small_model(windows, 2 * arguments.steps)

    @torch.no_grad()
    def perplexity(model: torch.nn.Module) -> float:
        return float(model(held_out, labels=held_out).loss.exp())

    model, found = copy.deepcopy(teacher), {"dense": perplexity(teacher)}
    print(torchlr.nn.compress(model, ratio=arguments.ratio, calibration=windows[:256].split(16)))
    found["compressed"] = perplexity(model)
    torchlr.nn.refine(model, teacher, windows.split(8), arguments.steps, progress=True)
    found["refined"] = perplexity(model)

    with tempfile.TemporaryDirectory() as scratch:
        model.save_pretrained(arguments.folder or scratch)
        loaded = torchlr.nn.from_pretrained(arguments.folder or scratch)
    found["loaded"] = perplexity(loaded)
    print("perplexity:", ", ".join(f"{name} {value:.2f}" for name, value in found.items()))
    written = loaded.generate(held_out[:1, :16], max_new_tokens=40, pad_token_id=0)[0].tolist()
    print(tokenizer.decode(written) if tokenizer else bytes(written).decode(errors="replace"))
    return found


if __name__ == "__main__":
    main()
