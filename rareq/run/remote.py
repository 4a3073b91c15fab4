"""Send a function to another process, which refuses it unless it has the same rareq."""

import functools
import hashlib
import importlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

SOURCES = (".py", ".pyx", ".pxd", ".pxi", ".h")
MISMATCH = "A worker has another version of rareq"


@functools.cache
def identity() -> str:
    """Return the version with a digest of the source, as two installations from a clone can share their version."""
    root, digest = Path(__file__).parent.parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*") if path.suffix in SOURCES):
        digest.update((root / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{sys.modules['rareq'].__version__} (source {digest.hexdigest()[:8]})"


class Guarded:
    """A function that raises `ImportError` if it is unpickled and called where `identity` differs."""

    __name__ = "rareq"  # Dask names its tasks by this.

    def __init__(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
        self.function = functools.partial(function, *arguments, **keywords)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (_Checker(), pickle.dumps(self.function))


class _Checker:
    """Unpickles as a function that checks `identity`, and then calls the pickled function that it is given."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_pickled_checker(),)


@functools.cache
def _pickled_checker() -> bytes:
    import cloudpickle

    expected = identity()

    # This travels as code, and names nothing of rareq's until it has checked: the worker may lack even this module.
    def checked(pickled: bytes, *arguments: Any) -> Any:
        try:
            found = importlib.import_module(__name__).identity()
        except ImportError:
            found = f"{sys.modules['rareq'].__version__} (other source)" if "rareq" in sys.modules else "none"
        if found != expected:
            raise ImportError(f"{MISMATCH}: it has {found}, and this process has {expected}.")
        return pickle.loads(pickled)(*arguments)

    return bytes(cloudpickle.dumps(checked))
