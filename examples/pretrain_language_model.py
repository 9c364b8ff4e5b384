"""Pretrain a small Llama of low rank with `RMuon` in Transformers' `Trainer`, and watch its spectra in TensorBoard.

python examples/pretrain_language_model.py [--text FILE] [--steps 300] [--folder pretrained]
tensorboard --logdir pretrained/runs

It learns bytes, by default those of Python's own help. Needs `transformers` and `accelerate`.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
import transformers

import torchlr
from torchlr.callbacks import TrainerMonitor


def main(argv: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--folder", default="pretrained")
    options = parser.parse_args(argv)
    torch.manual_seed(0)

    text = options.text.read_text("utf-8") if options.text else " ".join(topics.values())
    windows = torch.tensor(list(" ".join(text.split()).encode())).unfold(0, 64, 64)
    held_out, windows = windows[-32:], windows[:-32]

    sizes = {"hidden_size": 128, "intermediate_size": 384, "num_hidden_layers": 2, "num_attention_heads": 4}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=256, **sizes))
    dense_size = model.num_parameters()
    torchlr.nn.factorize(model, rank=32)
    print(f"{model.num_parameters():,} parameters in place of {dense_size:,}")

    schedule = {"max_steps": options.steps, "warmup_steps": options.steps // 10, "per_device_train_batch_size": 16}
    trainer = transformers.Trainer(
        model,
        transformers.TrainingArguments(options.folder, logging_steps=50, report_to="tensorboard", **schedule),
        train_dataset=[{"input_ids": row, "labels": row} for row in windows],
        optimizers=(torchlr.optim.RMuon(model), None),  # There is no rate to choose.
        callbacks=[TrainerMonitor(every=10)],
    )
    trainer.train()
    trainer.save_model()

    loaded = torchlr.nn.from_pretrained(options.folder)
    loss = loaded(held_out, labels=held_out).loss.item()
    print(f"held-out loss {loss:.3f} a byte")
    written = loaded.generate(held_out[:1, :16], max_new_tokens=48, pad_token_id=0)[0].tolist()
    print(bytes(written).decode(errors="replace"))
    return {"loss": loss, "size": loaded.num_parameters() / dense_size}


if __name__ == "__main__":
    main()
