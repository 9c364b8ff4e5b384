"""The callbacks for Transformers and Lightning log what dense algebra gives, and change ranks across a resumption."""

import copy

import lightning
import peft
import pytest
import torch
import transformers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.nn.zoo import TOKENS, assert_same_weights, language_loss, tiny_transformer
from torchlr import nn as lr
from torchlr import optim
from torchlr.callbacks import LightningMonitor, TrainerMonitor

pytestmark = pytest.mark.filterwarnings("ignore")


def fit_with_trainer(model, folder, steps, resume=False, **options):
    sizes = {"max_steps": steps, "save_steps": 3, "per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "lr_scheduler_type": "constant"}
    transformers.Trainer(
        model,
        transformers.TrainingArguments(folder, **quiet, **sizes),
        train_dataset=[{"input_ids": row, "labels": row} for row in TOKENS],
        optimizer_cls_and_kwargs=(optim.RMuon, {"params": model}),
        callbacks=[TrainerMonitor(**options)],
    ).train(resume)
    return folder / "runs" / "torchlr", ""


class Task(lightning.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.net = model

    def training_step(self, data, index):
        return language_loss(self.net)

    def configure_optimizers(self):
        return optim.RMuon(self)


def fit_with_lightning(model, folder, steps, resume=False, **options):
    quiet = dict.fromkeys(("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    settings = {"max_epochs": steps, "accumulate_grad_batches": 2, "accelerator": "cpu", "default_root_dir": folder}
    trainer = lightning.Trainer(callbacks=[LightningMonitor(**options)], **settings, **quiet)
    batches = torch.utils.data.DataLoader([TOKENS] * 2, batch_size=None)
    trainer.fit(Task(model), batches, ckpt_path=folder / "last.ckpt" if resume else None)
    trainer.save_checkpoint(folder / "last.ckpt")
    return trainer.log_dir, "net."


both = pytest.mark.parametrize("fit", [fit_with_trainer, fit_with_lightning])


def matrix(model, name):
    if name.endswith(".default"):
        return model.get_submodule(name.removesuffix(".default")).get_delta_weight("default").detach()
    return model.get_submodule(name).point.dense().detach()


@both
@pytest.mark.parametrize("kind", ["factorized", "peft"])
def test_it_logs_spectra_effective_rank_and_relative_step(fit, kind, tmp_path):
    config = peft.LoraConfig(r=3, lora_alpha=3, target_modules=["up_proj"])
    model = peft.get_peft_model(tiny_transformer(), config) if kind == "peft" else lr.factorize(tiny_transformer(), 3)
    fit(earlier := copy.deepcopy(model), tmp_path / "earlier", 3)
    log_dir, prefix = fit(model, tmp_path, 4, every=2)
    events, name = EventAccumulator(str(log_dir)).Reload(), next(iter(lr.spectra(model)))
    values = torch.linalg.svdvals(W := matrix(model, name))[:3]
    expected = {
        "largest_singular_value": values[0],
        "effective_rank": (values / values.sum()).pow(-values / values.sum()).prod(),
        "relative_step": (W - matrix(earlier, name)).norm() / W.norm(),
    }
    for tag, value in expected.items():
        logged = events.Scalars(f"{tag}/{prefix}{name}")
        assert [event.step for event in logged] == [2, 4] and logged[1].value == pytest.approx(float(value), rel=1e-4)
    assert f"singular_values/{prefix}{name}" in events.Tags()["histograms"]


@both
def test_ranks_follow_the_schedule_also_after_resuming(fit, tmp_path):
    start = lr.factorize(tiny_transformer(), 6)
    size = sum(layer.point.numel() for layer in start.modules() if isinstance(layer, lr.LowRankLayer))
    ranks, (whole, first, second) = {"budget": size // 2, "every": 2, "ramp": 6}, map(copy.deepcopy, [start] * 3)
    fit(whole, tmp_path / "whole", 6, every=1, ranks=ranks)
    fit(first, tmp_path, 3, ranks=ranks)
    fit(second, tmp_path, 6, resume=True, ranks=ranks)
    assert_same_weights(second, whole, rtol=0, atol=0)
    assert start.num_parameters() - size // 2 >= whole.num_parameters() < first.num_parameters()


@both
def test_a_dense_model_is_refused(fit, tmp_path):
    with pytest.raises(ValueError, match="no low-rank layer or adapter"):
        fit(tiny_transformer(), tmp_path, 1)


def test_the_example_pretrains_a_language_model(run_example):
    outcome = run_example("pretrain_language_model", ["--steps", "40"])
    assert outcome["loss"] < 2.7 and outcome["size"] < 0.5  # Byte frequencies alone give 3.2.
