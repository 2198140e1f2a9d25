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
    """Run the jobs, and yield the prediction or the error of each one whose files this process writes."""
    owners = group.from_leader(
        lambda: share_out([_pixel_count(job) if group.size > 1 else 0 for job in jobs], group.size)
    )
    shared_jobs = [job for job, owner in zip(jobs, owners, strict=True) if owner is None]
    local_jobs = [job for job, owner in zip(jobs, owners, strict=True) if owner == group.rank]
    for job in shared_jobs:
        if group.rank:
            _send_blocks(predictor, job, group)
        else:
            outcome = attempt(partial(predictor.write, *job, partial(_gather_blocks, predictor, group)))
            group.from_leader(lambda: False)  # tells the others to stop sending
            yield job, outcome
    for job in local_jobs:
        yield job, attempt(partial(predictor.write, *job))


def share_out(sizes: Sequence[int], processes: int) -> list[int | None]:
    """Assign each scene to a process. A scene larger than a fair share gets None: all processes map it together."""
    owners: list[int | None] = [None] * len(sizes)
    loads, total = [0] * processes, sum(sizes)
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index]):
        if sizes[index] * processes <= total:
            owners[index] = least_loaded = loads.index(min(loads))
            loads[least_loaded] += sizes[index]
    return owners


def _pixel_count(job: Job) -> int:
    try:
        with open_raster(job.image) as dataset:
            return math.prod(dataset.shape)
    except ZooError:  # it is reported when its turn comes
        return 0


def _gather_blocks(predictor: Predictor, group: ProcessGroup, scene: Scene) -> Iterator[Block]:
    """In the leader, yield its own blocks and those that the other processes send, round by round."""
    leader_blocks = predictor.blocks(scene, (group.rank, group.size))
    while True:
        batch = _next_batch(leader_blocks)
        group.from_leader(lambda: True)  # asks the others for a batch
        batches = group.to_leader(batch)
        for blocks in batches:
            if isinstance(blocks, ZooError):
                raise blocks
            yield from blocks
        if not any(batches):
            return


def _send_blocks(predictor: Predictor, job: Job, group: ProcessGroup) -> None:
    """Send the leader blocks for as long as it asks."""

    def blocks() -> Iterator[Block]:
        with predictor.opened(job.image, quiet=True) as scene:
            for block in predictor.blocks(scene, (group.rank, group.size)):
                yield block if job.outputs.needs_logits else replace(block, coarse=None)

    remaining = blocks()
    batch = _next_batch(remaining)
    while group.from_leader(bool):
        group.to_leader(batch)
        batch = _next_batch(remaining)


def _next_batch(blocks: Iterator[Block]) -> list[Block] | ZooError:
    return attempt(lambda: list(islice(blocks, _BLOCKS_PER_ROUND)))
