"""The global random generators of `random`, NumPy and torch."""

import random
import struct
import sys
from typing import Any


def capture() -> dict[str, Any]:
    """The states of those whose modules have been imported."""
    version, words, gauss = random.getstate()
    states: dict[str, Any] = {"random": (version, struct.pack(f"<{len(words)}I", *words), gauss)}
    numpy_random = sys.modules.get("numpy.random")
    if numpy_random is not None:
        states["numpy"] = numpy_random.get_state(legacy=False)
    torch = sys.modules.get("torch")
    if torch is not None:
        states["torch"] = torch.get_rng_state()
        if torch.cuda.is_initialized():
            states["cuda"] = torch.cuda.get_rng_state()
    return states


def restore(states: dict[str, Any]) -> None:
    if "numpy" in states:
        import numpy

        numpy.random.set_state(states["numpy"])
    if "torch" in states:
        import torch

        torch.set_rng_state(states["torch"])
        if "cuda" in states and torch.cuda.is_available():
            torch.cuda.set_rng_state(states["cuda"])
    # Last, since importing a module may draw from it.
    version, packed, gauss = states["random"]
    random.setstate((version, struct.unpack(f"<{len(packed) // 4}I", packed), gauss))
