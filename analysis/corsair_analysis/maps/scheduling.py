"""Computing Dask tasks on threads or on a cluster, with progress."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask.threaded
from dask.base import compute
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from ..errors import InputError

Report = Callable[[float], None]
Compute = Callable[[list[Delayed], Report], list[Any]]

MAX_THREADS = 4  # each holds its own frames, so this bounds the memory on a large machine


def _depth_first(keys: Iterable[Any], dependencies: Mapping[Any, Iterable[Any]], places: dict[Any, int]) -> None:
    """Number the tasks so that each comes just after all that it needs."""
    for key in keys:
        if key not in places:
            _depth_first(dependencies[key], dependencies, places)
            places[key] = len(places)


def _on_threads(tasks: list[Delayed], report: Report) -> list[Any]:
    places: dict[Any, int] = {}

    def at_start(graph: Any, state: Any) -> None:
        _depth_first([task.key for task in tasks], state["dependencies"], places)
        put_in_order(state)

    def put_in_order(state: Any) -> None:
        # Dask takes the last task of this list. In its own order, it adds up the frames of every map that shares a
        # dark, and holds them in memory, before it finishes one.
        state["ready"].sort(key=places.__getitem__, reverse=True)

    def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        put_in_order(state)
        done, *left = (len(state[stage]) for stage in ("finished", "ready", "waiting", "running"))
        report(done / (done + sum(left)))

    # Given here, and not registered, the callback hears nothing of other computations in this process.
    callbacks = [(None, at_start, None, after_task, None)]
    with ThreadPoolExecutor(min(CPU_COUNT, MAX_THREADS)) as pool:  # so that no task outlives the failure of another
        return list(compute(*tasks, scheduler=dask.threaded.get, pool=pool, callbacks=callbacks))


def _on_cluster(client: Any, tasks: list[Delayed], report: Report) -> list[Any]:
    from distributed import as_completed

    futures = client.compute(tasks)
    for done, _ in enumerate(as_completed(futures, loop=client.loop), 1):
        report(done / len(futures))
    return list(client.gather(futures))


@contextmanager
def computer(scheduler: str | None) -> Iterator[Compute]:
    """Yield a function that computes tasks and reports the fraction done."""
    if scheduler is None:
        with threadpool_limits(1, "blas"):  # its threads and Dask's would only wait for each other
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
