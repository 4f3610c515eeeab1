"""The workers of a Dask cluster. They need fho, but none of the client's files."""

import asyncio
import hashlib
import pickle
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor, wait
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, Security, get_worker
from distributed.comm import connect

from fho.errors import InputError

CONNECTING = 4.0  # seconds for the scheduler to answer
DESERTED = 20.0  # seconds that it may be without workers, as while they start
WATCHING = 0.5  # seconds between looks at the cluster, while a result is awaited


async def _greet(address: str) -> None:
    """A Client waits for ever on a port that accepts and says nothing, as the dashboard's does."""
    connecting = connect(address, CONNECTING, **Security().get_connection_args("client"))
    await (await asyncio.wait_for(connecting, 1.5 * CONNECTING)).close()


def _checked_task() -> Callable[[bytes], tuple[str | None, Any]]:
    """What a worker runs: it returns a refusal or an outcome. Each task checks, as workers may join at any time.

    Local functions travel by value and bytes are opaque, so the scheduler needs no fho and a worker may have any.
    """

    def identity() -> str:
        """The version and a digest of the source. A process keeps its first, as it keeps the code that it loaded."""
        package = vars(import_module("fho"))
        if "_identity" not in package:
            root, digest = Path(package["__path__"][0]), hashlib.sha256()
            for parts in sorted(path.relative_to(root).with_suffix("").parts for path in root.rglob("*.py")):
                if parts[0] != "_examples" and all(part.isidentifier() for part in parts):
                    source = root.joinpath(*parts).with_suffix(".py").read_bytes().replace(b"\r\n", b"\n")
                    digest.update(repr((parts, source)).encode())
            version = next((found.version for found in metadata.distributions(name="fho")), "of no version")
            package["_identity"] = f"fho {version} (source {digest.hexdigest()[:12]})"
        return package["_identity"]

    ours = identity()

    def fho(pickled: bytes) -> tuple[str | None, Any]:
        if (theirs := identity()) != ours:
            return f"the Dask worker at {get_worker().address} runs {theirs}, and this is {ours}.", None
        return None, pickle.loads(pickled)()

    return fho


class Cluster:
    def __init__(self, address: str) -> None:
        self._address, self._task = address, _checked_task()
        try:
            with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
                thread.submit(asyncio.run, _greet(address)).result()
            self._client = Client(address, timeout=CONNECTING, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = str(error) or "something else listens there"
            raise InputError(
                f'no Dask scheduler answers at "{address}" ({cause}). Start one with `dask scheduler` and give the '
                "address that it prints, or use --jobs."
            ) from None
        self.size = max(self._threads(), 2)

    def submit(self, call: Callable[[], Any]) -> Future:
        if self._client.status != "running":
            raise self._gone()
        return self._client.submit(self._task, cloudpickle.dumps(call), pure=False)

    def collect(self, ticket: Future) -> Any:
        try:
            refusal, outcome = self._wait(ticket)
        except KilledWorker:
            raise BrokenExecutor from None
        except CancelledError:
            raise self._gone() from None
        except ModuleNotFoundError as error:
            raise InputError(f"a worker of {self._address} lacks {error.name}. Install this fho on each.") from None
        if refusal:
            raise InputError(f"{refusal} Their results could differ. Install this fho on each worker, and restart it.")
        return outcome

    def close(self) -> None:
        self._client.close()

    def _wait(self, ticket: Future) -> Any:
        """One fetch, never begun again: the timeout of `Future.result` would also cut off a slow download."""

        async def fetch() -> Any:
            return await self._client.gather([ticket], asynchronous=True)

        if self._client.status != "running":
            raise self._gone()
        fetching = asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop)
        staffed = time.monotonic()
        while not wait([fetching], WATCHING).done:
            if threads := self._threads():
                staffed, self.size = time.monotonic(), threads
            elif time.monotonic() - staffed > DESERTED:
                raise InputError(
                    f"the Dask scheduler at {self._address} has had no workers for {DESERTED:g} s. Start some with "
                    f"`dask worker {self._address} --nworkers auto --nthreads 1`."
                )
        return fetching.result()[0]

    def _threads(self) -> int:
        if self._client.status != "running":
            raise self._gone()
        try:
            return sum(self._client.nthreads().values())
        except OSError:
            raise self._gone() from None

    def _gone(self) -> InputError:
        return InputError(f"the Dask scheduler at {self._address} stopped answering. Restart it, and run this again.")
