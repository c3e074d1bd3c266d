"""Counts until it has been killed and has resumed twice, and checks what it resumes from."""

import checkpointd

w = checkpointd.attach()
step, total = w.get("step", 0), w.get("total", 0)
assert total == step * (step + 1) // 2
resumed = w.get("resumed", 0) + (step > 0)
while resumed < 2:
    step += 1
    total += step
    w.commit({"step": step, "total": total, "resumed": resumed})
w.put_shared("outcome", "resumed twice")
