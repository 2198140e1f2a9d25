"""Mapping many scenes, in one process or several. One that fails does not stop the others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from zoo.core.errors import ZooError
from zoo.data.imagery.rasters import open_raster
from zoo.data.imagery.scene import Scene
from zoo.inference.blending import Block
from zoo.inference.outputs import Outputs
from zoo.inference.predictor import Prediction, Predictor
from zoo.inference.processes import ProcessGroup, attempt

_BLOCKS_PER_ROUND = 16


class Job(NamedTuple):
    image: Path
    outputs: Outputs


def run_jobs(
    predictor: Predictor, jobs: Sequence[Job], group: ProcessGroup
) -> Iterator[tuple[Job, Prediction | ZooError]]:
    """The outcome of each job whose files this process writes."""
    owners = group.from_leader(lambda: share_out([_pixels(job) if group.size > 1 else 0 for job in jobs], group.size))
    for job in (job for job, owner in zip(jobs, owners, strict=True) if owner is None):
        if group.rank:
            _help(predictor, job, group)
        else:
            outcome = attempt(partial(predictor.write, *job, partial(_gathered, predictor, group)))
            group.from_leader(lambda: False)
            yield job, outcome
    for job in (job for job, owner in zip(jobs, owners, strict=True) if owner == group.rank):
        yield job, attempt(partial(predictor.write, *job))


def share_out(sizes: Sequence[int], processes: int) -> list[int | None]:
    """The process that maps each scene. None, for all together, if it is larger than a fair share."""
    owners: list[int | None] = [None] * len(sizes)
    loads, total = [0] * processes, sum(sizes)
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index]):
        if sizes[index] * processes <= total:
            owners[index] = least = loads.index(min(loads))
            loads[least] += sizes[index]
    return owners


def _pixels(job: Job) -> int:
    try:
        with open_raster(job.image) as dataset:
            return math.prod(dataset.shape)
    except ZooError:  # it is reported when its turn comes
        return 0


def _gathered(predictor: Predictor, group: ProcessGroup, scene: Scene) -> Iterator[Block]:
    """The leader's own blocks and the others', round by round."""
    own = predictor.blocks(scene, (group.rank, group.size))
    while True:
        taken = _round(own)
        group.from_leader(lambda: True)
        rounds = group.to_leader(taken)
        for blocks in rounds:
            if isinstance(blocks, ZooError):
                raise blocks
            yield from blocks
        if not any(rounds):
            return


def _help(predictor: Predictor, job: Job, group: ProcessGroup) -> None:
    """Send the leader blocks for as long as it asks."""

    def blocks() -> Iterator[Block]:
        with predictor.opened(job.image, quiet=True) as scene:
            for block in predictor.blocks(scene, (group.rank, group.size)):
                yield block if job.outputs.needs_logits else replace(block, coarse=None)

    own = blocks()
    taken = _round(own)
    while group.from_leader(bool):
        group.to_leader(taken)
        taken = _round(own)


def _round(blocks: Iterator[Block]) -> list[Block] | ZooError:
    return attempt(lambda: list(islice(blocks, _BLOCKS_PER_ROUND)))
