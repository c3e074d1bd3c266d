//! Counts the words in a directory: `checkpointd run -n 4 -- wordcount DIRECTORY OUTPUT`.
//!
//! Each worker takes every Nth file, and commits that file's counts together with its position, so
//! a kill can neither lose a file nor count one twice. Rank 0 then adds everything up. A word is a
//! run of ASCII letters, and the output is what `sort | uniq -c` would print.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Write;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use job::{Cut, Serde, Worker};
use walkdir::WalkDir;

fn main() -> Result<()> {
    let [_, directory, output] = &std::env::args_os().collect::<Vec<_>>()[..] else {
        bail!("usage: wordcount DIRECTORY OUTPUT");
    };
    let mut w = job::attach()?;
    let mut files = Vec::new();
    for entry in WalkDir::new(directory).sort_by_file_name() {
        files.extend(
            Some(entry?).filter(|entry| entry.file_type().is_file()).map(|file| file.into_path()),
        );
    }
    count_own_share(&mut w, &files)?;
    if w.rank() == 0 {
        let cut = wait_for_the_others(&mut w)?;
        fs::write(output, report(&cut)?).with_context(|| format!("cannot write {output:?}"))?;
    }
    Ok(())
}

fn count_own_share(w: &mut Worker, files: &[PathBuf]) -> Result<()> {
    let first = w.get("next file")?.unwrap_or(w.rank());
    for number in (first..files.len()).step_by(w.workers()) {
        let text =
            fs::read(&files[number]).with_context(|| format!("cannot read {:?}", files[number]))?;
        let mut counts = HashMap::<&str, u64>::new();
        for word in text.split(|byte| !byte.is_ascii_alphabetic()).filter(|word| !word.is_empty()) {
            *counts.entry(str::from_utf8(word)?).or_default() += 1;
        }
        let next = number + w.workers();
        w.begin()
            .put(&format!("counts {number}"), Serde(counts))
            .put("next file", next)
            .commit()?;
    }
    w.put("done", true)?;
    Ok(())
}

fn wait_for_the_others(w: &mut Worker) -> Result<Cut> {
    loop {
        let cut = w.snapshot()?;
        let done = cut
            .workers()
            .iter()
            .map(|state| state.get::<bool>("done"))
            .collect::<job::Result<Vec<_>>>()?;
        if done.iter().all(Option::is_some) {
            return Ok(cut);
        }
        w.wait_for_change(&cut, None)?;
    }
}

fn report(cut: &Cut) -> Result<String> {
    let mut totals = BTreeMap::<String, u64>::new();
    for state in cut.workers() {
        for item in state.items()?.filter(|item| item.key().starts_with("counts ")) {
            let Serde::<HashMap<String, u64>>(counts) = item.value()?.to()?;
            counts.into_iter().for_each(|(word, count)| *totals.entry(word).or_default() += count);
        }
    }
    let mut report = String::new();
    totals.iter().try_for_each(|(word, count)| writeln!(report, "{count:7} {word}"))?;
    Ok(report)
}
