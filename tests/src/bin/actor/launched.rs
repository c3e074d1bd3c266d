//! A rank under another launcher. Its arguments are settings, as `NAME=VALUE`.

use std::path::Path;
use std::time::Duration;

use job::{Attach, Result};

/// Counts until the file `done` exists, or the file `exit` does. It prints what it resumes from.
pub fn count() -> Result<()> {
    let mut attach = Attach::to("checkpoints");
    for setting in std::env::args().skip(2) {
        attach = match setting.split_once('=').unwrap() {
            ("rank", place) => {
                let (rank, workers) = place.split_once('/').unwrap();
                attach.rank(rank.parse().unwrap(), workers.parse().unwrap())
            }
            (name, value) => attach.setting(name, value),
        };
    }
    let mut w = attach.attach()?;
    let mut count: u64 = w.get("count")?.unwrap_or(0);
    println!("rank {} of {} resumes at {count}", w.rank(), w.workers());
    loop {
        count += 1;
        w.put("count", count)?;
        if Path::new("checkpoint").exists() {
            w.checkpoint()?;
        }
        if Path::new("done").exists() || Path::new("exit").exists() {
            break;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    println!("rank {} ends at {count}", w.rank());
    if Path::new("exit").exists() {
        std::process::exit(0);
    }
    Ok(())
}
