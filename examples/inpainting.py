"""Restore a photograph from 30% of its pixels, and save the picture as inpainting.png.

A photograph is only roughly of low rank, but the matrix of its small patches is much more so: patches are
rows, positions within a patch are columns, and each pixel is the average over the patches that cover it.
`order=None` leaves the work to low rank alone, with no help from the order of the rows.

Needs scikit-learn, for the photograph, and matplotlib.
"""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image
from torch.nn.functional import fold, unfold

import torchlr

PATCH = {"kernel_size": 8, "stride": 2}


def as_one_matrix(damaged: torch.Tensor) -> torch.Tensor:
    """Complete the image itself, with its colour planes side by side."""
    return torch.stack(torchlr.complete(torch.cat(list(damaged), 1), order=None).dense().chunk(3, 1))


def as_patches(damaged: torch.Tensor) -> torch.Tensor:
    patches = torchlr.complete(unfold(damaged, **PATCH).T, rank=20, order=None).dense().T
    size = damaged.shape[1:]
    return fold(patches, size, **PATCH) / fold(torch.ones_like(patches), size, **PATCH)


def main() -> dict[str, float]:
    photograph = torch.tensor(load_sample_image("flower.jpg")).permute(2, 0, 1) / 255
    image = torch.nn.functional.avg_pool2d(photograph[:, 40:400, 130:490], 2)
    known = torch.rand(image.shape[1:], generator=torch.Generator().manual_seed(0)) < 0.3
    damaged = image.where(known, torch.nan)

    panels, decibels = {"original": image, "30% of the pixels": damaged.nan_to_num()}, {}
    for name, restore in (("one matrix", as_one_matrix), ("patches", as_patches)):
        restored = image.where(known, restore(damaged).clamp(0, 1))
        decibels[name] = float(-10 * (restored - image).square().mean().log10())
        panels[f"{name}: {decibels[name]:.1f} dB"] = restored
        print(f"{name}: PSNR {decibels[name]:.1f} dB")

    figure, axes = plt.subplots(1, len(panels), figsize=(8, 2.2), layout="constrained")
    for axis, (title, panel) in zip(axes, panels.items(), strict=True):
        axis.imshow(panel.permute(1, 2, 0).numpy())
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    figure.savefig("inpainting.png")
    return decibels


if __name__ == "__main__":
    main()
