"""Filling chunks with the workers of a dask.distributed cluster."""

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
from epijax.engine.store.writer import Store
from epijax.errors import BrokenRunError, InputError
from epijax.status import Status
from epijax.user_code import is_users

_CONNECT_SECONDS = 10
_LOOK_FOR_WORKERS_SECONDS = 2
_NO_WORKERS = (
    "The dask scheduler at {} has no workers. Waiting for some to join; if none are queued, start "
    "some with `dask worker`, or stop this and run without the scheduler."
)
_opening = Lock()


class Cluster:
    """An `Executor`. Workers write their own chunks, so only counts come back."""

    def __init__(self, client: Client, plan: Plan, device: str | None) -> None:
        self._client, self._device = client, device
        if device is not None:
            client.run(runtime.prepare)
            client.run(_count_devices, plan.devices, device)

    def fill(self, sink: Sink, chunks: Iterable[int]) -> Generator[Counter[Status]]:
        assert isinstance(sink, Store)
        client, token = self._client, uuid.uuid4().hex
        # A task rather than scattered data, so that it outlives the worker that holds it.
        pickled = client.submit(bytes, _by_value(sink), key=f"plan-{token}")
        waiting, left, idle = iter(chunks), True, False
        running: set[Any] = set()
        done: SimpleQueue[Any] = SimpleQueue()
        try:
            while left or running:
                threads = sum(client.nthreads().values())
                room = max(2 * threads + 2 - len(running), 0)
                batch = list(islice(waiting, room))
                left = len(batch) == room
                for i in batch:
                    task = client.submit(
                        _fill, pickled, token, i, self._device, key=f"chunk-{token}-{i}"
                    )
                    task.add_done_callback(done.put)
                    running.add(task)
                if running and not threads and not idle:
                    tqdm.write(_NO_WORKERS.format(client.scheduler.address), file=sys.stderr)
                idle = not threads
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
def connect(cluster: Client | str, plan: Plan, device: str | None) -> Iterator[Cluster]:
    with ExitStack() as stack:
        if isinstance(cluster, str):
            try:
                client = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"--scheduler {cluster}: cannot connect: {error}") from None
            stack.enter_context(client)
        else:
            client = cluster
        yield Cluster(client, plan, device)


def _by_value(content: Any) -> bytes:
    """Pickle with the user's own modules included, since the workers may not have their files."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            own = is_users(getattr(module, "__dict__", {}).get("__file__"))
            if own and name not in registered and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(content)


def _count_devices(devices: Callable[[str | None], Sized], kind: str | None) -> int:
    return len(devices(kind))


def _fill(pickled: bytes, token: str, index: int, kind: str | None) -> Counter[Status]:
    runtime.prepare()
    with _opening:
        store = _open(pickled, token)
    devices, region = store.plan.devices(kind), store.chunks.region(index)
    with devices[index % len(devices)].computing():
        arrays = store.plan.compute(region)
    commit, counts = store.write(region, arrays), count_statuses(arrays["status"])
    del arrays
    secede()  # The worker may start another chunk while this one waits for the disk.
    commit()
    return counts


@lru_cache(maxsize=2)
def _open(pickled: bytes, token: str) -> Store:
    """Once per worker and launch, so that the job is compiled once."""
    store = pickle.loads(pickled)
    if not store.path.exists():
        raise BrokenRunError(
            f"a worker cannot see {store.path}; put the store on a shared file system"
        )
    return store
