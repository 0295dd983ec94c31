"""Filling chunks with this process's threads."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import cycle, islice
from queue import SimpleQueue
from threading import Event

from epijax.engine.memory import usable_memory
from epijax.engine.runtime import DeviceChoice, usable_cores
from epijax.engine.sink import Sink, count_statuses
from epijax.status import Status

_SYNCING = 4  # Chunks that may wait for the disk, beyond one for each thread.


class Threads:
    """`workers` threads compute, sharing the devices evenly, while one more writes.

    Further threads wait for the disk, and hold neither a device nor the results meanwhile. Fewer
    threads work if their chunks would not fit in memory together.
    """

    def __init__(self, workers: int | None, found: Sequence[DeviceChoice]) -> None:
        default = max(len(found), usable_cores()) if found[0].platform == "cpu" else len(found)
        self._devices = list(islice(cycle(found), workers or default))  # One for each thread.

    def fill(self, sink: Sink, chunks: Iterable[int]) -> Generator[Counter[Status]]:
        """Compute and write the chunks, giving the count of statuses as each is finished."""
        free: SimpleQueue[DeviceChoice] = SimpleQueue()
        for device in self._devices:
            free.put(device)
        stopped = Event()

        def fill_one(index: int) -> Callable[[], Counter[Status]]:
            region, device = sink.chunks.region(index), free.get()
            try:
                with device.computing():
                    arrays = None if stopped.is_set() else sink.plan.compute(region)
            finally:
                free.put(device)
            if arrays is None or stopped.is_set():
                return Counter
            commit, counts = sink.write(region, arrays), count_statuses(arrays["status"])

            def finish() -> Counter[Status]:
                commit()
                return counts

            return finish

        # Half of the memory is left for the solvers' own arrays and for the libraries.
        room = usable_memory() / 2 / sink.plan.chunk_memory
        working = max(int(min(len(self._devices) + 1, room)), 1)
        waiting, limit = iter(chunks), 2 * working + _SYNCING
        pool = ThreadPoolExecutor(working, "epijax")
        disk = ThreadPoolExecutor(limit, "epijax-disk")

        def start(index: int) -> Future[Counter[Status]]:
            written = pool.submit(fill_one, index)
            return disk.submit(lambda: written.result()())

        running: set[Future[Counter[Status]]] = set()
        try:
            while running := running | set(map(start, islice(waiting, limit - len(running)))):
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            stopped.set()
            pool.shutdown(wait=False)
            disk.shutdown(wait=False)
