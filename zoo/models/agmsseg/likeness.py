"""The similarity of each cell to the marked cells, in a learned embedding. The paper has no such maps.

Embeddings are B×E×h×w unit vectors, and guidance is the network's B×7×H×W input.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

NEARNESS, PREVIOUS = slice(4, 6), slice(6, 7)
MEAN_MAPS, MARK_MAPS = 4, 6
_COMPARED_MARKS = 16
# The cosine distance, and the cells, over which a mark's vote fades to 1/e.
_VOTE_TOLERANCE, _VOTE_REACH = 0.2, 16


def likeness_to_means(embedding: Tensor, guidance: Tensor) -> Tensor:
    """B×4×H×W similarities to four mean embeddings: near positive marks, near negative ones, and in and outside
    the previous mask. The embedding and the guidance share one grid.
    """
    vectors, previous = embedding.flatten(2), guidance[:, PREVIOUS]
    weights = torch.cat([guidance[:, NEARNESS].square().square(), previous, 1 - previous], dim=1).flatten(2)
    means = F.normalize(weights @ vectors.mT, dim=2, eps=1e-3)
    return (2 * means @ vectors).unflatten(2, embedding.shape[2:])


def likeness_to_marks(embedding: Tensor, guidance: Tensor) -> Tensor:
    """B×6×h×w similarities to individual marks, on a grid of half the guidance's size.

    The maps are the similarity to the most similar positive mark, to the most similar negative one, and to the
    previous mask; the strongest positive and negative vote, which weigh similarity and nearness; and their balance.
    """
    vectors, device = embedding.flatten(2).mT, embedding.device
    marked = F.max_pool2d(guidance[:, NEARNESS], 2, ceil_mode=True).flatten(2) >= 1
    # A fixed, scattered order picks cells from all along a scribble.
    order = 1 + torch.arange(vectors.shape[1], device=device) * 40_503 % 65_537
    ranks, cells = (marked * order).topk(min(_COMPARED_MARKS, max(int(marked.sum(dim=2).max()), 1)))
    # Too few marks are padded by repeating the first. With none, the similarity is 0.
    cells = torch.where(ranks > 0, cells, cells[..., :1])
    has_marks = ranks[..., :1] > 0
    mark_vectors = vectors.take_along_dim(cells.flatten(1)[..., None], dim=1)
    previous = F.avg_pool2d(guidance[:, PREVIOUS], 2, ceil_mode=True).flatten(2)
    products = torch.cat([mark_vectors, F.normalize(previous @ vectors, dim=2, eps=1e-3)], dim=1) @ vectors.mT
    to_marks = products[:, :-1].unflatten(1, cells.shape[1:])

    positions = torch.cartesian_prod(*(torch.arange(side, device=device) for side in embedding.shape[2:])).float()
    votes = ((to_marks - 1) / _VOTE_TOLERANCE - torch.cdist(positions[cells], positions) / _VOTE_REACH).amax(dim=2)
    balance = (votes[:, :1] - votes[:, 1:]).tanh() * has_marks.all(dim=1, keepdim=True)
    maps = [to_marks.amax(dim=2) * has_marks, products[:, -1:], votes.exp() * has_marks, balance]
    return 2 * torch.cat(maps, dim=1).to(embedding).unflatten(2, embedding.shape[2:])
