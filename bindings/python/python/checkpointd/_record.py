"""What `protect` saves about its objects, beside their state."""

from typing import Any, TypedDict

OWN_PREFIX = "checkpointd."
RECORD_KEY = "checkpointd.objects"
GENERATORS_KEY = "checkpointd.generators"


class Entry(TypedDict):
    # It is replicated or has pieces, so that another number of ranks can take it over.
    is_global: bool
    # The keys of arrays that have changed their type or shape, or gone, since the program began.
    variable: list[str]
    outline: Any


Record = dict[str, Entry]
