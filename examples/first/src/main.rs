//! A first worker: it sums a series, and goes on from its last commit after any kill.

fn main() -> job::Result<()> {
    let mut w = job::attach()?;
    let mut step: u64 = w.get("step")?.unwrap_or(0);
    let mut sum: f64 = w.get("sum")?.unwrap_or(0.0);
    let steps = std::env::args().nth(1).and_then(|steps| steps.parse().ok()).unwrap_or(100_000_000);
    while step < steps {
        step += 1;
        sum += 1.0 / step as f64;
        w.begin().put("step", step).put("sum", sum).commit()?;
    }
    println!("{sum}");
    Ok(())
}
