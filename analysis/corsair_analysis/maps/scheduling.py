"""Computing Dask tasks on threads or on a cluster, with progress."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from graphlib import TopologicalSorter
from typing import Any

import dask.core
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from ..errors import InputError
from .thresholds import MAX_THREADS

Report = Callable[[float], None]
Compute = Callable[[list[Delayed], Report], list[Any]]


def _number_depth_first(keys: Iterable[Any], needs: Mapping[Any, Iterable[Any]], places: dict[Any, int]) -> None:
    """Number the tasks in `places`, so that each comes just after all that it needs."""
    for key in keys:
        if key not in places:
            _number_depth_first(needs[key], needs, places)
            places[key] = len(places)


def _on_threads(tasks: list[Delayed], report: Report) -> list[Any]:
    """Compute tasks depth first, so that one result is finished before the frames of the next are held in memory.

    Dask's own scheduler would first add up the frames of every map that shares a dark.
    """
    graph = {key: node for task in tasks for key, node in task.__dask_graph__().items()}
    wanted, places = [task.key for task in tasks], dict[Any, int]()
    needs = {key: dask.core.get_dependencies(graph, key) for key in graph}
    _number_depth_first(wanted, needs, places)
    keys, sorter = list(places), TopologicalSorter({key: needs[key] for key in places})
    users = Counter([*wanted, *(needed for key in keys for needed in needs[key])])
    threads, ready, results, done = min(CPU_COUNT, MAX_THREADS), list[int](), dict[Any, Any](), 0
    running: dict[Future[Any], Any] = {}
    sorter.prepare()
    with ThreadPoolExecutor(threads) as pool:  # so that no task outlives the failure of another
        while sorter.is_active():
            for key in sorter.get_ready():
                heapq.heappush(ready, places[key])
            while ready and len(running) < threads:
                key = keys[heapq.heappop(ready)]
                running[pool.submit(dask.core.get, {key: graph[key]}, key, {k: results[k] for k in needs[key]})] = key
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, done = running.pop(future), done + 1
                results[key] = future.result()
                sorter.done(key)
                users.subtract(needs[key])
                for needed in (needed for needed in needs[key] if not users[needed]):
                    del results[needed]
                report(done / len(keys))
    return [results[key] for key in wanted]


def _on_cluster(client: Any, tasks: list[Delayed], report: Report) -> list[Any]:
    from distributed import as_completed

    futures = client.compute(tasks)
    for done, _ in enumerate(as_completed(futures, loop=client.loop), 1):
        report(done / len(futures))
    return list(client.gather(futures))


@contextmanager
def computer(scheduler: str | None) -> Iterator[Compute]:
    """Yield a function that computes tasks and reports the fraction done, on threads or at a scheduler's address."""
    if scheduler is None:
        with threadpool_limits(1, "blas"):  # its threads and ours would only wait for each other
            yield _on_threads
        return
    try:
        from distributed import Client

        client = Client(scheduler, set_as_default=False)
    except ImportError as error:
        raise InputError("--scheduler needs dask.distributed. Install corsair-polarimeter[cluster].") from error
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from error
    with client:
        if not client.nthreads():
            raise InputError(f"The Dask scheduler at {scheduler} has no workers. Start some with `dask worker`.")
        yield partial(_on_cluster, client)
