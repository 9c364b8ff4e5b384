"""Training that stops and resumes inside Lightning and Transformers ends where unbroken training does."""

import copy

import lightning
import peft
import pytest
import tokenizers
import torch
import transformers

from tests.nn.test_adapters import shaken
from tests.nn.zoo import (
    TOKENS,
    Everything,
    assert_same_weights,
    batch,
    inputs_of,
    language_loss,
    loss_of,
    tiny_transformer,
    train,
)
from torchlr import nn as lr
from torchlr import optim


class Task(lightning.LightningModule):
    def __init__(self, make_optimizer):
        super().__init__()
        torch.manual_seed(0)
        self.model, self.make_optimizer = Everything(), make_optimizer

    def training_step(self, data, index):
        return (self.model(data[0]) - data[1]).square().mean()

    def on_train_epoch_start(self):
        if self.current_epoch == 1:
            lr.set_rank(self.model.linear, 4, self.optimizers())

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda params: optim.RAdamW(params, 0.01), {"gradient_clip_val": 1.0, "accumulate_grad_batches": 2}),
        (lambda params: optim.RSGD(params, 0.01, 0.9), {"precision": "bf16-mixed"}),
        (optim.RCG, {}),
    ],
)
def test_lightning(make, options, tmp_path):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)

    def fit(epochs, checkpoint=None):
        task, trainer = (Task(make), lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **options))
        trainer.fit(task, torch.utils.data.DataLoader([batch()] * 2, batch_size=None), ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return task.model

    whole, _ = fit(4), fit(2)
    assert_same_weights(fit(4, tmp_path / "2.ckpt"), whole, rtol=0, atol=0)
    assert whole.linear.rank == 4 and loss_of(whole) < 0.9 * loss_of(Task(make).model)


def adapted():
    model = lr.add_adapters(tiny_transformer(), ["q_proj", "up_proj"], 2)
    return model, {"optimizer_cls_and_kwargs": (optim.RAdamW, {"lr": 0.02})}


def compressed():
    lr.compress(model := tiny_transformer(), rank=3)
    return model, {"optimizers": (optim.RAdamW(model.parameters(), 0.02), None)}


def with_peft():
    model = peft.get_peft_model(tiny_transformer(), peft.LoraConfig(r=2, target_modules=["q_proj", "up_proj"]))
    return model, {"optimizers": (optim.RAdamW(optim.lora_groups(model), 0.02), None)}


@pytest.mark.parametrize("make", [adapted, compressed, with_peft])
def test_transformers(make, tmp_path):
    sizes = {"max_steps": 4, "save_steps": 2, "per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}

    def fit(checkpoint=None):
        model, options = make()
        arguments = transformers.TrainingArguments(tmp_path, use_cpu=True, report_to=[], disable_tqdm=True, **sizes)
        data = [{"input_ids": row, "labels": row} for row in TOKENS]
        transformers.Trainer(model, arguments, train_dataset=data, **options).train(checkpoint)
        return model

    whole = fit()
    assert_same_weights(fit(str(tmp_path / "checkpoint-2")), whole, rtol=0, atol=0)
    assert language_loss(whole) < language_loss(make()[0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["llama", "t5", "vit"])
def test_reentrant_checkpointing_gives_the_same_gradients(kind):
    gradients = []
    for checkpointing in (False, True):
        model = shaken(lr.add_adapters(tiny_transformer(kind), ["q_proj"] if kind != "t5" else ["q"], 2))
        if checkpointing:
            model.gradient_checkpointing_enable({"use_reentrant": True})
        torch.manual_seed(0)
        model.train()(**inputs_of(kind)).logits.sin().sum().backward()
        gradients.append([p.grad for p in model.parameters() if p.requires_grad])
    torch.testing.assert_close(*gradients)
    assert not any(
        module._forward_hooks for module in lr.merge_adapters(lr.add_adapters(tiny_transformer(), None, 2)).modules()
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("head", ["adapted", "compressed"])
def test_trls_fused_loss_trains_the_head_as_a_call_of_it_would(head, tmp_path):
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(i): i for i in range(32)}, "0"))
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="2", pad_token="0")
    model = tiny_transformer()
    shaken(lr.add_adapters(model, None, 2)) if head == "adapted" else lr.factorize(model, 4, "*")
    twin = copy.deepcopy(model)
    options = {"use_cpu": True, "bf16": False, "report_to": "none", "max_grad_norm": 0, "lr_scheduler_type": "constant"}
    trainer = trl.SFTTrainer(
        model,
        trl.SFTConfig(tmp_path, max_steps=2, save_strategy="no", **options),
        train_dataset=datasets.Dataset.from_dict({"input_ids": TOKENS.tolist()}),
        processing_class=tokenizer,
        optimizers=(torch.optim.SGD(model.parameters(), 0.1), None),
    )
    trainer.train()
    assert_same_weights(model, train(twin, torch.optim.SGD(twin.parameters(), 0.1), 2, language_loss))
