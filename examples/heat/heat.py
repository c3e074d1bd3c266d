"""Heat diffusion on a plate, split into one strip of rows for each worker.

    checkpointd run -n 4 --chaos 1s -- python heat.py --steps 20000

Workers exchange borders through the snapshot, and through nothing else. A restarted worker finds
its strip in its last commit and the borders in its neighbours', so the result has the same bits
however often workers are killed.
"""

import argparse
import hashlib

import numpy as np
from numpy.typing import NDArray

import checkpointd

Grid = NDArray[np.float64]
HOT, COLD = 100.0, 0.0


def diffuse(strip: Grid, above: Grid, below: Grid) -> Grid:
    """One explicit step. The plate's left and right edges are cold."""
    padded = np.pad(np.vstack([above, strip, below]), ((0, 0), (1, 1)), constant_values=COLD)
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return strip + 0.2 * (around - 4 * strip)


def commit(w: checkpointd.Worker, step: int, strip: Grid) -> None:
    # A neighbour is at most one step behind, so the last two steps' borders are all it can need.
    w.commit({"step": step, "strip": strip, f"borders{step % 2}": strip[[0, -1]]})


def read(w: checkpointd.Worker, rank: int, step: int, key: str) -> Grid:
    """Waits until a worker has reached `step`, and copies one of its arrays."""
    while True:
        with w.snapshot() as cut:
            if cut[rank].get("step", -1) >= step:
                return np.array(cut[rank][key])
        w.wait_for_change(since=cut)


def main() -> None:
    parser = argparse.ArgumentParser(description="Heat diffusion on a plate with a hot top edge.")
    parser.add_argument("--size", type=int, default=256, help="rows and columns of the plate")
    parser.add_argument("--steps", type=int, default=5000)
    options = parser.parse_args()

    w = checkpointd.attach()
    if options.size < w.workers:
        parser.error("--size must give every worker a row")
    if w.get("step") is None:
        plate = np.full((options.size, options.size), COLD)
        commit(w, 0, np.array_split(plate, w.workers)[w.rank])

    strip = w.get("strip")
    above, below = np.full(options.size, HOT), np.full(options.size, COLD)
    for step in range(w.get("step"), options.steps):
        if w.rank > 0:
            above = read(w, w.rank - 1, step, f"borders{step % 2}")[1]
        if w.rank < w.workers - 1:
            below = read(w, w.rank + 1, step, f"borders{step % 2}")[0]
        strip = diffuse(strip, above, below)
        commit(w, step + 1, strip)

    if w.rank == 0:
        plate = np.vstack([read(w, rank, options.steps, "strip") for rank in range(w.workers)])
        digest = hashlib.sha256(plate.tobytes()).hexdigest()
        print(f"mean temperature {plate.mean():.6f}, SHA-256 {digest}")


if __name__ == "__main__":
    main()
