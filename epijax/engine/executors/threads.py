"""Computing a job with this process's threads, which is the default.

The work comes as *chunks* of runs, and the results go to a *sink*, in memory or on disk. Compiled
JAX code releases the GIL, so threads keep all cores busy and share one compiled program.
"""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import cycle, islice
from queue import SimpleQueue
from threading import Event

from epijax.engine.machine import usable_cores, usable_memory
from epijax.engine.plan import ComputeDevice
from epijax.engine.sink import Sink, count_statuses
from epijax.status import Status

_EXTRA_IN_FLIGHT = 4  # Chunks that may wait for the disk, beyond one for each thread.


class ThreadExecutor:
    """An `Executor` whose threads share the devices evenly, while one more thread writes.

    Further threads wait for the disk, and hold neither a device nor the results meanwhile. Fewer
    threads work if their chunks would not fit in memory together.
    """

    def __init__(self, workers: int | None, devices: Sequence[ComputeDevice]) -> None:
        """Let `workers` threads compute at once: by default one for each core, or for each GPU."""
        default = (
            max(len(devices), usable_cores()) if devices[0].platform == "cpu" else len(devices)
        )
        self._devices = list(islice(cycle(devices), workers or default))  # One for each thread.

    def fill(self, sink: Sink, chunks: Iterable[int]) -> Generator[Counter[Status]]:
        """Compute and write these chunks, yielding each one's count of statuses once it is done.

        If the generator is closed or a chunk fails, no more are begun, and none is waited for.
        """
        free_devices: SimpleQueue[ComputeDevice] = SimpleQueue()
        for device in self._devices:
            free_devices.put(device)
        stopped = Event()

        def compute_and_write(index: int) -> Callable[[], Counter[Status]]:
            """Compute and write a chunk. Return a function that commits it and counts its runs."""
            region, device = sink.chunks.region(index), free_devices.get()
            try:
                with device.computing():
                    arrays = None if stopped.is_set() else sink.plan.compute(region)
            finally:
                free_devices.put(device)
            if arrays is None or stopped.is_set():
                return Counter  # Nothing to commit, and no runs to count.
            commit, counts = sink.write(region, arrays), count_statuses(arrays["status"])

            def finish() -> Counter[Status]:
                commit()
                return counts

            return finish

        # Half of the memory is left for the solvers' own arrays and for the libraries.
        chunks_that_fit = usable_memory() / 2 / sink.plan.chunk_memory
        working = max(int(min(len(self._devices) + 1, chunks_that_fit)), 1)
        waiting, most_in_flight = iter(chunks), 2 * working + _EXTRA_IN_FLIGHT
        pool = ThreadPoolExecutor(working, "epijax")
        disk = ThreadPoolExecutor(most_in_flight, "epijax-disk")

        def start(index: int) -> Future[Counter[Status]]:
            """Queue a chunk, and return a future that is done once the chunk is committed."""
            written = pool.submit(compute_and_write, index)

            def commit_when_written() -> Counter[Status]:
                finish = written.result()
                return finish()

            return disk.submit(commit_when_written)

        running: set[Future[Counter[Status]]] = set()
        try:
            while True:
                running |= {start(i) for i in islice(waiting, most_in_flight - len(running))}
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        finally:
            stopped.set()
            pool.shutdown(wait=False)
            disk.shutdown(wait=False)
