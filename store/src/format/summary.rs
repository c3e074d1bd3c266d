//! The first section of a manifest: all that can be said without the keys.

use std::time::{Duration, UNIX_EPOCH};

use super::Fields;
use crate::types::{JobInfo, Summary, WorkerInfo};

pub(super) fn encode(summary: &Summary) -> Vec<u8> {
    let Summary { id, time, label, bytes, bytes_written, job, workers } = summary;
    let nanoseconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    let mut out = Vec::new();
    for number in [*id, nanoseconds.try_into().unwrap_or(u64::MAX), *bytes, *bytes_written] {
        out.extend(number.to_le_bytes());
    }
    out.push(label.is_some().into());
    if let Some(label) = label {
        put_text(&mut out, label);
    }
    out.extend(job.id.to_le_bytes());
    out.extend(job.run.to_le_bytes());
    put_text(&mut out, &job.protocol);
    put_list(&mut out, &job.commands, |out, words| {
        put_list(out, words, |out, word| put_text(out, word))
    });
    out.push(job.complete.into());
    put_list(&mut out, workers, |out, worker| {
        out.extend(worker.commit.to_le_bytes());
        out.extend(worker.incarnation.to_le_bytes());
        out.push(worker.finished.into());
    });
    out
}

pub(super) fn parse(bytes: &[u8]) -> Option<Summary> {
    let mut fields = Fields(bytes);
    let summary = Summary {
        id: fields.u64()?,
        time: UNIX_EPOCH + Duration::from_nanos(fields.u64()?),
        bytes: fields.u64()?,
        bytes_written: fields.u64()?,
        label: if fields.flag()? { Some(fields.text()?) } else { None },
        job: JobInfo {
            id: u128::from_le_bytes(fields.array()?),
            run: fields.u64()?,
            protocol: fields.text()?,
            commands: fields.list(|fields| fields.list(Fields::text))?,
            complete: fields.flag()?,
        },
        workers: fields.list(|fields| {
            Some(WorkerInfo {
                commit: fields.u64()?,
                incarnation: fields.u64()?,
                finished: fields.flag()?,
            })
        })?,
    };
    fields.0.is_empty().then_some(summary)
}

pub(super) fn put_text(out: &mut Vec<u8>, text: &str) {
    out.extend((text.len() as u32).to_le_bytes());
    out.extend(text.as_bytes());
}

pub(super) fn put_list<T>(out: &mut Vec<u8>, items: &[T], put: impl Fn(&mut Vec<u8>, &T)) {
    out.extend((items.len() as u32).to_le_bytes());
    for item in items {
        put(out, item);
    }
}
