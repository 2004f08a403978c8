"""Which values a compiled backward pass stores between its loops, on the CPU.

Inductor stores any value with several uses and a few reads. On a face, those uses mostly lie in the
same cell, where a register would do. What a later loop then reads rolled is computed twice. So such
a value is left for the one after it to be stored.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest.mock import patch

import torch

# A value on a face reads its two cells, and in a backward pass one of them twice.
_READS_OF_ONE_FIELD, _MOST_READS = (2, 3), 8


@contextmanager
def faces_in_registers() -> Iterator[None]:
    """Wherever Inductor is not as we expect, it keeps its own choice."""
    box: Any = None
    with suppress(ImportError):
        from torch._inductor.ir import StorageBox as box  # type: ignore[no-redef]
    if (original := getattr(box, "should_realize_on_reuse", None)) is None:
        yield
        return

    def should_store(value: Any, *arguments: Any, **options: Any) -> bool:
        wish = original(value, *arguments, **options)
        with suppress(AttributeError, ImportError, KeyError):
            if wish and _is_face_used_in_place(value):
                with torch._inductor.config.patch(realize_reads_threshold=_MOST_READS):
                    return original(value, *arguments, **options)  # an exponential is still stored
        return wish

    with patch.object(box, "should_realize_on_reuse", should_store):
        yield


def _is_face_used_in_place(value: Any) -> bool:
    from torch._inductor.virtualized import V

    reads = Counter(read.name for read in value.data.get_reads())
    if max(reads.values(), default=0) not in _READS_OF_ONE_FIELD:
        return False
    if any(V.graph.get_dtype(name) == torch.bool for name in reads):  # slow to load rolled
        return False
    users = V.graph.current_node.users
    return all(torch.Tag.pointwise in getattr(user.target, "tags", ()) for user in users)
