"""Running jobs, in one process or in several under torchrun. A job that fails does not stop the others."""

import logging
import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from zoo.geo.gdal import display_name
from zoo.geo.mosaic import MosaicFiles, RasterHeader
from zoo.geo.scene import Imagery
from zoo.inference.blending import Block
from zoo.inference.jobs import Job, reserve_jobs
from zoo.inference.outputs import Outputs
from zoo.inference.predictor import BlockSource, PredictOptions, Predictor
from zoo.utils.errors import WriteError, ZooError

log = logging.getLogger(__name__)

TIMEOUT = timedelta(days=30)  # one process may wait for another's whole share
BLOCKS_PER_ROUND = 16

T = TypeVar("T")
Writer = Callable[[Path | MosaicFiles, Outputs, BlockSource | None], T]
"""Writes an image's outputs, as `Predictor.write` does."""


def run_jobs(
    plan: Callable[[], list[Job]],
    prepare: Callable[[], tuple[Predictor, Writer[T]]],
    report: Callable[[Job, T], None],
    options: PredictOptions,
    model_files: Iterable[Path],
) -> None:
    """Run the jobs that an earlier run has not done. Failures are raised together, at the end.

    Args:
        plan: Returns the jobs. Only the first process calls it.
        prepare: Loads the model. It is called only if there is work to do.
        report: Called with each result, in the process that wrote its files.
        model_files: No output may replace these.
    """
    with process_group() as group, ExitStack() as stack:
        jobs = group.broadcast(lambda: stack.enter_context(reserve_jobs(plan(), options, model_files)))
        if not jobs:
            return
        predictor, write = prepare()
        failures = []
        for job, outcome in stack.enter_context(closing(_outcomes(predictor, write, jobs, group))):
            if not isinstance(outcome, ZooError):
                report(job, outcome)
                continue
            if isinstance(outcome, WriteError) and group.size == 1:
                raise outcome  # the next image would be mapped in vain too
            failures.append(str(outcome))
            if len(jobs) > 1:
                log.info("%s: failed, and is left out", display_name(Path(str(job.image))))
        failures = sorted(failure for of_one_process in group.gather(failures) for failure in of_one_process)
    if failures:
        if len(jobs) > 1:
            failures.insert(0, f"{len(failures)} of {len(jobs)} images failed. A rerun tries only them.")
        raise ZooError("\n".join(failures))


@dataclass(frozen=True)
class ProcessGroup:
    """The processes of a run. All must make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    def broadcast(self, work: Callable[[], T]) -> T:
        """Run `work` in rank 0. Every process returns its result, or raises its error."""
        outcome: list[Any] = [_result_or_error(work) if self.rank == 0 else None]
        if self.size > 1:
            from torch import distributed

            distributed.broadcast_object_list(outcome)
        if isinstance(outcome[0], ZooError):
            raise outcome[0]
        return outcome[0]

    def gather(self, value: T) -> list[T]:
        """Gather a value from each process. Rank 0 gets them in order, and the others an empty list."""
        if self.size == 1:
            return [value]
        from torch import distributed

        values: list[Any] = [None] * self.size if self.rank == 0 else []
        distributed.gather_object(value, values or None)
        return values


@contextmanager
def process_group() -> Iterator[ProcessGroup]:
    """Join torchrun's process group, if there is one. Each process takes its own GPU, if there are any."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        yield ProcessGroup()
        return
    import torch
    from torch import distributed

    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    distributed.init_process_group("gloo", timeout=TIMEOUT)
    try:
        yield ProcessGroup(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()


def assign_ranks(sizes: Sequence[int], processes: int) -> list[int | None]:
    """Assign each scene to a process. A scene larger than a fair share gets None: all processes map it together."""
    ranks: list[int | None] = [None] * len(sizes)
    loads = [0] * processes
    fair_share = sum(sizes) / processes
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index]):
        if sizes[index] <= fair_share:
            rank = loads.index(min(loads))
            ranks[index] = rank
            loads[rank] += sizes[index]
    return ranks


def _outcomes(
    predictor: Predictor, write: Writer[T], jobs: Sequence[Job], group: ProcessGroup
) -> Generator[tuple[Job, T | ZooError], None, None]:
    """Run the jobs, and yield the result or the error of each one whose files this process writes."""

    def run(job: Job, source: BlockSource | None = None) -> T | ZooError:
        return _result_or_error(lambda: write(job.image, job.stamped_outputs(), source))

    ranks: Sequence[int | None] = [0] * len(jobs)
    if group.size > 1:
        ranks = group.broadcast(lambda: assign_ranks([_pixel_count(job) for job in jobs], group.size))
    shared_jobs = [job for job, rank in zip(jobs, ranks, strict=True) if rank is None]
    own_jobs = [job for job, rank in zip(jobs, ranks, strict=True) if rank == group.rank]

    for job in shared_jobs:
        if group.rank == 0:
            outcome = run(job, partial(_receive_blocks, predictor, group))
            group.broadcast(lambda: False)  # tells the others to stop sending
            yield job, outcome
        else:
            _send_blocks(predictor, job, group)

    paths = [job.image for job in own_jobs if isinstance(job.image, Path)]
    if len(paths) < 2:
        yield from ((job, run(job)) for job in own_jobs)
        return
    with closing(predictor.prefetch(paths)) as turns:
        for _, job in zip(turns, own_jobs, strict=True):
            yield job, run(job)


def _pixel_count(job: Job) -> int:
    if isinstance(job.image, MosaicFiles):
        return 1  # it is the only job, so all processes share it
    try:
        return math.prod(RasterHeader.from_path(job.image).shape)
    except ZooError:  # it is reported when its turn comes
        return 0


def _receive_blocks(predictor: Predictor, group: ProcessGroup, scene: Imagery) -> Iterator[Block]:
    """In rank 0, yield its own blocks and those that the other processes send, round by round."""
    own_blocks = predictor.blocks(scene, (group.rank, group.size))
    while True:
        batch = _next_batch(own_blocks)
        group.broadcast(lambda: True)  # asks the others for a batch
        batches = group.gather(batch)
        for blocks in batches:
            if isinstance(blocks, ZooError):
                raise blocks
            yield from blocks
        if not any(batches):
            return


def _send_blocks(predictor: Predictor, job: Job, group: ProcessGroup) -> None:
    """Send blocks to rank 0 for as long as it asks."""

    def blocks() -> Iterator[Block]:
        with predictor.open(job.image, quiet=True) as scene:
            for block in predictor.blocks(scene, (group.rank, group.size)):
                yield block if job.outputs.needs_logits else replace(block, coarse=None)

    remaining = blocks()
    batch = _next_batch(remaining)
    while group.broadcast(bool):  # rank 0's own function gives the answer
        group.gather(batch)
        batch = _next_batch(remaining)


def _next_batch(blocks: Iterator[Block]) -> list[Block] | ZooError:
    return _result_or_error(lambda: list(islice(blocks, BLOCKS_PER_ROUND)))


def _result_or_error(work: Callable[[], T]) -> T | ZooError:
    try:
        return work()
    except ZooError as error:
        return type(error)(str(error))  # with no traceback, which would keep all its arrays alive
