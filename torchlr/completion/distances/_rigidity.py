"""Which points their distances fix. Rigidity depends on the graph alone, for almost all positions (Asimow and Roth
1978), so it is tested at random ones, where the equations are far better conditioned than on a real map."""

import torch
from torch import Tensor

from ...linalg import conjugate_gradients
from ...objectives import DistanceLoss
from ._graph import DistanceGraph

_CANDIDATES = 16


def fixed_points(graph: DistanceGraph, dim: int, generator: torch.Generator) -> Tensor:
    """Whether each point belongs to the anchors' rigid body, or else to the largest, and has no mirror image."""
    n, like = graph.labels.size, graph.edges.values
    Y, push = torch.randn(2, n, dim, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
    flex = _flex(DistanceLoss(graph.edges.with_weights(None)), Y, push)
    references = torch.randperm(n, generator=generator, device="cpu").to(like.device)
    references = (references if graph.anchors is None else graph.anchors.positions)[: max(_CANDIDATES, dim)]
    # Two points lie in one rigid body if the flex leaves their distance as it is.
    is_tied = torch.stack([((Y - Y[q]) * (flex - flex[q])).sum(1).abs() < 1e-6 for q in references])
    body, unused = torch.ones_like(is_tied[0]), torch.ones_like(is_tied[:, 0])
    for _ in range(min(dim, len(references))):  # Fewer references than that could be the hinge between two bodies.
        best = ((is_tied & body).sum(1) * (body[references] & unused)).argmax()
        body, unused[best] = body & is_tied[best], False
    return _without_mirrored(graph, body, dim)


def _flex(loss: DistanceLoss, Y: Tensor, push: Tensor) -> Tensor:
    """What is left of the velocities `push` once all that would stretch an edge is taken out."""

    def stiffness(u: Tensor) -> Tensor:
        return loss.laplacian(loss.products(Y, u.view_as(Y)), Y).flatten()

    inverse = DistanceLoss(loss.edges.with_values(loss.products(Y, Y))).preconditioner(Y)
    stretching = conjugate_gradients(
        stiffness, stiffness(push), lambda u: inverse(u.view_as(Y)).flatten(), tol=1e-11, max_iter=10 * Y.numel()
    )
    return push if stretching is None else push - stretching.view_as(Y)


def _without_mirrored(graph: DistanceGraph, body: Tensor, dim: int) -> Tensor:
    """A point with only `dim` neighbours fits as well on the other side of them, unless there is no other point."""
    neighbours, kept = (graph.lengths + graph.lengths.T).sign(), body.cpu().numpy()
    while (mirrored := kept & (neighbours @ kept <= min(dim, kept.sum() - 2))).any():
        kept = kept & ~mirrored
    fixed = torch.from_numpy(kept).to(body.device)
    return fixed if graph.anchors is None else fixed.index_fill(0, graph.anchors.positions, True)
