"""Computing a job with the workers of a dask.distributed cluster.

The work comes as *chunks*: groups of *runs*, each run being one set of parameter values. Each
worker is sent the job once, and writes its chunks straight to the *store*, a zarr folder on a
shared file system. Only counts of statuses come back.
"""

import pickle
import sys
import uuid
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import islice
from queue import Empty, SimpleQueue
from threading import Lock
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, secede
from tqdm import tqdm

from epijax.engine import runtime
from epijax.engine.plan import Plan
from epijax.engine.sink import Sink, count_statuses
from epijax.engine.store.writer import StoreSink
from epijax.errors import BrokenRunError, InputError
from epijax.status import Status
from epijax.user_code import is_user_file

_CONNECT_SECONDS = 10  # How long to wait for a scheduler to answer.
_LOOK_FOR_WORKERS_SECONDS = 2  # How often to count the workers while no chunk finishes.
_NO_WORKERS = (
    "The dask scheduler at {} has no workers. Waiting for some to join; if none are queued, start "
    "some with `dask worker`, or stop this and run without the scheduler."
)
_opening = Lock()  # So that a worker's threads share one copy of the store and its job.


class DaskExecutor:
    """Computes chunks by submitting one dask task for each. It implements `Executor`."""

    def __init__(self, client: Client, plan: Plan, device: str | None) -> None:
        """If a kind of `device` is asked for, check at once that the workers have one."""
        self._client, self._device = client, device
        if device is not None:
            client.run(runtime.prepare)
            client.run(_count_devices, plan.devices, device)

    def fill(self, sink: Sink, chunks: Iterable[int]) -> Generator[Counter[Status]]:
        """Compute and write these chunks, yielding each one's count of statuses once it is done.

        `sink` is the store's writer, and also carries the job. Only about two chunks per worker
        thread are submitted at a time. If the cluster has no workers, this prints a notice and
        waits.
        """
        assert isinstance(sink, StoreSink)
        client, launch_id = self._client, uuid.uuid4().hex
        # A task rather than scattered data, so that it outlives the worker that holds it.
        pickled = client.submit(bytes, _pickle_with_user_modules(sink), key=f"plan-{launch_id}")
        waiting = iter(chunks)
        may_have_more, had_no_workers = True, False
        running: set[Any] = set()
        done: SimpleQueue[Any] = SimpleQueue()
        try:
            while may_have_more or running:
                threads = sum(client.nthreads().values())
                vacancies = max(2 * threads + 2 - len(running), 0)
                batch = list(islice(waiting, vacancies))
                may_have_more = len(batch) == vacancies
                for index in batch:
                    key = f"chunk-{launch_id}-{index}"
                    task = client.submit(
                        _fill_chunk, pickled, launch_id, index, self._device, key=key
                    )
                    task.add_done_callback(done.put)
                    running.add(task)
                if running and not threads and not had_no_workers:
                    tqdm.write(_NO_WORKERS.format(client.scheduler.address), file=sys.stderr)
                had_no_workers = not threads
                if running:
                    with suppress(Empty):  # More workers may have joined by now.
                        task = done.get(timeout=_LOOK_FOR_WORKERS_SECONDS)
                        running.remove(task)
                        yield task.result()
        except (KilledWorker, CancelledError) as error:
            raise BrokenRunError(f"the dask cluster gave up on a chunk: {error}") from error
        finally:
            if running and client.status == "running":
                client.cancel(list(running))


@contextmanager
def connect(cluster: Client | str, plan: Plan, device: str | None) -> Iterator[DaskExecutor]:
    """Yield an executor on a dask client, or on the scheduler at an address.

    A client that is made here is closed afterwards. The caller's own is left open.
    """
    with ExitStack() as stack:
        if isinstance(cluster, str):
            try:
                client = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"--scheduler {cluster}: cannot connect: {error}") from None
            stack.enter_context(client)
        else:
            client = cluster
        yield DaskExecutor(client, plan, device)


def _pickle_with_user_modules(content: Any) -> bytes:
    """Pickle with the user's own modules included, since the workers may not have their files."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            is_user_module = is_user_file(getattr(module, "__dict__", {}).get("__file__"))
            if is_user_module and name not in registered and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(content)


def _count_devices(devices: Callable[[str | None], Sized], kind: str | None) -> int:
    """On a worker, count the devices of `kind`, so as to raise an `InputError` if it has none."""
    return len(devices(kind))


def _fill_chunk(
    pickled: bytes, launch_id: str, index: int, device_kind: str | None
) -> Counter[Status]:
    """On a worker, compute and write one chunk, and return its count of each status."""
    runtime.prepare()
    with _opening:
        store = _unpickle_store(pickled, launch_id)
    devices, region = store.plan.devices(device_kind), store.chunks.region(index)
    with devices[index % len(devices)].computing():
        arrays = store.plan.compute(region)
    commit, counts = store.write(region, arrays), count_statuses(arrays["status"])
    del arrays
    secede()  # The worker may start another chunk while this one waits for the disk.
    commit()
    return counts


@lru_cache(maxsize=2)
def _unpickle_store(pickled: bytes, launch_id: str) -> StoreSink:
    """On a worker, return the store to write to, with its plan and job.

    The result is cached, so that the worker compiles the job only once. `launch_id` serves only as
    part of the cache's key: it is new for each call of `DaskExecutor.fill`.
    """
    store = pickle.loads(pickled)
    if not store.path.exists():
        raise BrokenRunError(
            f"a worker cannot see {store.path}; put the store on a shared file system"
        )
    return store
