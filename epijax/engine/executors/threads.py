"""Computing a job with this process's threads, which is the default.

The work comes as *chunks*: groups of *runs*, each run being one set of parameter values. The
results go to a *sink*, in memory or on disk, in two steps: a chunk is *written*, and then
*committed*, which waits until it is safely on the disk. Compiled JAX code releases the GIL, so
threads keep all cores busy and share one compiled program.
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
    """Computes chunks on a pool of threads that share the devices. It implements `Executor`.

    The pool has one thread more than `workers`, so that one can write while the rest compute. It
    has fewer if that many chunks would not fit in memory together. A second pool does the commits,
    and holds neither a device nor the results while it waits for the disk.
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
                """Wait for the chunk to be committed, and return its count of each status."""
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
                """On a thread of `disk`, wait for the chunk to be written, and commit it."""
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
