//! The run record: one line of JSON that says which start of the job is the latest.
//!
//! Its last field is the CRC-32 of all bytes before that field, in later formats too. That tells a
//! newer format from a flipped digit. Records of the first release have no checksum, and its workers
//! skip the field.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use shm_registers::Place;

use crate::ErrorKind;

const FORMAT: u64 = 1;
const CHECKSUM_FIELD: &str = ",\"checksum\":";
/// The checksum's field, the closing brace and the newline.
const ENDING_BYTES: usize = CHECKSUM_FIELD.len() + "\"12345678\"}\n".len();

/// The latest start of the job. It is durable before any worker of that start runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub run: u64,
    /// Random, and also in the segment: two copies of a directory could reach the same run number.
    pub token: u64,
    pub segment_name: String,
    /// `None` for a named POSIX segment.
    pub segment_dir: Option<PathBuf>,
    pub commands: Vec<Vec<String>>,
    /// The ranks have started the daemon, and go on committing if it dies.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ranks_outlive_daemon: bool,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u64,
    #[serde(flatten)]
    fields: T,
}

impl Record {
    pub fn place(&self) -> Place {
        match &self.segment_dir {
            Some(directory) => Place::File(directory.join(&self.segment_name)),
            None => Place::Named(self.segment_name.clone()),
        }
    }

    pub(crate) fn encode(&self) -> serde_json::Result<Vec<u8>> {
        let mut text = serde_json::to_vec(&Versioned { format: FORMAT, fields: self })?;
        text.pop();
        text.extend(ending_for(&text).bytes());
        Ok(text)
    }

    /// An error has what is wrong, in words that follow the file's name.
    pub(crate) fn decode(text: &[u8]) -> Result<Self, (ErrorKind, String)> {
        let damaged = |cause: String| (ErrorKind::Damaged, format!("is damaged: {cause}"));
        let (covered, ending) = text.split_at(text.len().saturating_sub(ENDING_BYTES));
        let is_intact = ending == ending_for(covered).as_bytes();

        let all: Versioned<serde_json::Map<_, _>> =
            serde_json::from_slice(text).map_err(|cause| damaged(cause.to_string()))?;
        // By any name, since the flipped bit may be in the name.
        let known = ["run", "token", "segment_name", "segment_dir", "commands"];
        let has_checksum = match all.format {
            FORMAT => all.fields.keys().any(|name| !known.contains(&name.as_str())),
            _ => all.fields.contains_key("checksum"),
        };
        if has_checksum && !is_intact {
            return Err(damaged("its checksum is wrong".into()));
        }
        if all.format > FORMAT {
            let problem = format!(
                "has format {}, and this release reads format {FORMAT}: use the release that wrote it",
                all.format
            );
            return Err((ErrorKind::Format, problem));
        }
        serde_json::from_value(all.fields.into()).map_err(|cause| damaged(cause.to_string()))
    }
}

fn ending_for(covered: &[u8]) -> String {
    format!("{CHECKSUM_FIELD}\"{:08x}\"}}\n", crc32fast::hash(covered))
}
