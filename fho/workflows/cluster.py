"""The workers of a Dask cluster. They need fho, but none of the client's files."""

import asyncio
import pickle
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, Security
from distributed.comm import connect

from fho.errors import InputError

CONNECTING = 4.0  # seconds for the scheduler to answer
DESERTED = 20.0  # seconds that it may be without workers, as while they start


async def _greet(address: str) -> None:
    """A Client waits for ever on a port that accepts and says nothing, as the dashboard's does."""
    connecting = connect(address, CONNECTING, **Security().get_connection_args("client"))
    await (await asyncio.wait_for(connecting, 1.5 * CONNECTING)).close()


class Cluster:
    def __init__(self, address: str) -> None:
        self._address = address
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
        # A local function travels by value and bytes are opaque, so the scheduler has no need of fho.
        def fho(pickled: bytes) -> Any:
            return pickle.loads(pickled)()

        if self._client.status != "running":
            raise self._gone()
        return self._client.submit(fho, cloudpickle.dumps(call), pure=False)

    def collect(self, ticket: Future) -> Any:
        try:
            return self._wait(ticket)
        except KilledWorker:
            raise BrokenExecutor from None
        except CancelledError:
            raise self._gone() from None
        except ModuleNotFoundError as error:
            raise InputError(f"a worker of {self._address} lacks {error.name}. Install this fho on each.") from None

    def close(self) -> None:
        self._client.close()

    def _wait(self, ticket: Future) -> Any:
        staffed = time.monotonic()
        while True:
            try:
                return ticket.result(timeout=0.5)
            except TimeoutError:
                if ticket.status == "error":
                    return ticket.result()
            if threads := self._threads():
                staffed, self.size = time.monotonic(), threads
            elif time.monotonic() - staffed > DESERTED:
                raise InputError(
                    f"the Dask scheduler at {self._address} has had no workers for {DESERTED:g} s. Start some with "
                    f"`dask worker {self._address} --nworkers auto --nthreads 1`."
                )

    def _threads(self) -> int:
        if self._client.status != "running":
            raise self._gone()
        try:
            return sum(self._client.nthreads().values())
        except OSError:
            raise self._gone() from None

    def _gone(self) -> InputError:
        return InputError(f"the Dask scheduler at {self._address} stopped answering. Restart it, and run this again.")
