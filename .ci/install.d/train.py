"""Starts its own daemon, and is killed at step 5. Run again, it goes on from there."""

import os
import signal

import checkpointd

w = checkpointd.attach(dir="checkpoints")
first = w.step or 0
for step in range(first + 1, 11):
    w.commit({"first": first}, step=step)
    if step == 5:
        os.kill(os.getpid(), signal.SIGKILL)
