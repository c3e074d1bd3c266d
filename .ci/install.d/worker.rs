//! Counts until it has been killed and has resumed twice, and checks what it resumes from.

fn main() -> job::Result<()> {
    let mut w = job::attach()?;
    let mut step: u64 = w.get("step")?.unwrap_or(0);
    let mut total: u64 = w.get("total")?.unwrap_or(0);
    assert_eq!(total, step * (step + 1) / 2);
    let resumed = w.get("resumed")?.unwrap_or(0) + u64::from(step > 0);
    while resumed < 2 {
        step += 1;
        total += step;
        w.begin().put("step", step).put("total", total).put("resumed", resumed).commit()?;
    }
    w.put_shared("outcome", "resumed twice").map(drop)
}
