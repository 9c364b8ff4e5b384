"""What another process makes of our files, first without torchlr and then with it. One serves all: imports are slow."""

import subprocess
import sys

import pytest
import torch
import transformers

from tests.nn.test_export import exported_models
from tests.nn.zoo import TOKENS, tiny_transformer
from torchlr import nn as lr

pytestmark = pytest.mark.filterwarnings("ignore:the truncation|merging unties|the head is")
SCRIPT = """
import pathlib, sys
sys.modules.update(dict.fromkeys(["accelerate", "sklearn", "torchao"]))  # None is needed, and each is slow to import.
import torch, transformers
folder, sys.modules["torchlr"] = pathlib.Path(sys.argv[1]), None
for model, batch, expected in torch.load(folder / "exported.pt", weights_only=False):
    with torch.no_grad():
        output = model(**batch)
    torch.testing.assert_close(getattr(output, "logits", output), expected, atol=1e-4, rtol=1e-4)
for name in ("trained", "part", "by hand"):
    for opener in (transformers.AutoModelForCausalLM, transformers.LlamaModel):
        try:
            opener.from_pretrained(folder / name)
        except ValueError as error:
            print("open it with torchlr.nn.from_pretrained" in str(error))
del sys.modules["torchlr"]
import torchlr
print(torchlr.nn.from_pretrained(folder / "trained").generate(torch.tensor([[3, 4]]), max_new_tokens=5))
"""


def test_exports_open_transformers_names_the_cure_and_a_fine_tune_generates_alike(tmp_path):
    torch.save(exported_models(tmp_path), tmp_path / "exported.pt")

    lr.compress(model := tiny_transformer("tied llama"), rank=4)
    lr.add_adapters(model, "q_proj", 2, alpha=8)
    settings = transformers.TrainingArguments(tmp_path, max_steps=2, learning_rate=0.1, report_to="none", use_cpu=True)
    trainer = transformers.Trainer(model, settings, train_dataset=[{"input_ids": x, "labels": x} for x in TOKENS])
    trainer.train()
    trainer.save_model(tmp_path / "trained")

    lr.compress((part := tiny_transformer("mixtral")).model.layers, 2, targets="experts.*")
    part.save_pretrained(tmp_path / "part")
    (by_hand := tiny_transformer()).model.layers[0].self_attn.o_proj = lr.OrthogonalLinear(16, 16, bias=False)
    by_hand.save_pretrained(tmp_path / "by hand")
    assert torch.equal(lr.from_pretrained(tmp_path / "by hand")(TOKENS).logits, by_hand(TOKENS).logits)
    with pytest.raises(ValueError, match=r"call model\.push_to_hub"):
        by_hand.save_pretrained(tmp_path, push_to_hub=True)

    run = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, text=True)
    written = model.eval().generate(torch.tensor([[3, 4]]), max_new_tokens=5)
    assert run.stdout.splitlines() == ["True"] * 6 + [str(written)], run.stderr
