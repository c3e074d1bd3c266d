"""Heat diffusion on a plate, split into one strip of rows for each worker.

    checkpointd run -n 4 --chaos 1s -- python heat.py --steps 20000

Each worker commits its strip under a step, as a piece of the plate, and reads the rows around it
from its neighbours' pieces. After a kill all go on from one step, so the result has the same bits
however often that happens. With --resize they go on with another number of workers.
"""

import argparse
import hashlib

import numpy as np
from numpy.typing import NDArray

import checkpointd

Grid = NDArray[np.float64]
HOT = 100.0
COLD = 0.0


def diffuse(padded: Grid) -> Grid:
    """One explicit step of all but the first and last row. The left and right edges are cold."""
    padded = np.pad(padded, ((0, 0), (1, 1)), constant_values=COLD)
    strip = padded[1:-1, 1:-1]
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return strip + 0.2 * (around - 4 * strip)


def wait_for_all(w: checkpointd.Worker, step: int) -> None:
    while True:
        with w.snapshot() as cut:
            if all(worker.step is not None and worker.step >= step for worker in cut):
                return
        w.wait_for_change(since=cut)


def read_rows(w: checkpointd.Worker, size: int, start: int, end: int) -> Grid:
    """Rows of the plate at this worker's step. Above the plate it is hot, and below it cold."""
    rows = np.full((end - start, size), COLD)
    if start < 0:
        rows[0] = HOT
    first = max(start, 0)
    inside = rows[first - start : min(end, size) - start]
    w.read_array("plate", checkpointd.Piece(inside, (size, size), (first, 0)))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description="Heat diffusion on a plate with a hot top edge.")
    parser.add_argument("--size", type=int, default=256, help="rows and columns of the plate")
    parser.add_argument("--steps", type=int, default=5000)
    options = parser.parse_args()
    size = options.size

    w = checkpointd.attach("checkpoints")
    if size < w.workers:
        parser.error("--size must give every worker a row")
    start = size * w.rank // w.workers
    end = size * (w.rank + 1) // w.workers

    def commit(step: int, strip: Grid) -> None:
        w.commit({"plate": checkpointd.Piece(strip, (size, size), (start, 0))}, step=step)
        wait_for_all(w, step)

    if w.step is None:
        commit(0, np.full((end - start, size), COLD))
    for step in range(w.step or 0, options.steps):
        commit(step + 1, diffuse(read_rows(w, size, start - 1, end + 1)))

    if w.rank == 0:
        plate = read_rows(w, size, 0, size)
        digest = hashlib.sha256(plate.tobytes()).hexdigest()
        print(f"mean temperature {plate.mean():.6f}, SHA-256 {digest}")


if __name__ == "__main__":
    main()
