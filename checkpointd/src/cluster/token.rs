//! The secret that the hosts of a job share.

use std::fmt;
use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tracing::warn;

use crate::text::decode;

/// Whoever poses as the daemon for one handshake can then try guesses at leisure.
const FEWEST_BYTES: usize = 16;
const MOST_BYTES: u64 = 64 << 10;

/// Only a key derived from the token is kept.
#[derive(Clone)]
pub struct Token {
    pub(super) key: [u8; 32],
    exposed_in: Option<PathBuf>,
}

impl Token {
    /// Text counts the same however it was saved. Anything else counts byte for byte.
    pub fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let advice = "make one with `(umask 077; head -c 32 /dev/urandom | base64 > FILE)`, and copy \
                      it to every host";
        let (bytes, metadata) = read_start(path)
            .with_context(|| format!("cannot read --token-file {shown} ({advice})"))?;
        ensure!(bytes.len() as u64 <= MOST_BYTES, "{shown} is too large for a token: {advice}");
        let token = decode(&bytes).map_or(bytes, |text| text.trim().into());
        ensure!(
            token.len() >= FEWEST_BYTES,
            "the token in {shown} is shorter than {FEWEST_BYTES} characters: {advice}"
        );
        let exposed = metadata.is_file() && metadata.mode() & 0o004 != 0;
        Ok(Self {
            key: blake3::derive_key("checkpointd 2026-12-21 token of a job's hosts", &token),
            exposed_in: exposed.then(|| path.into()),
        })
    }

    pub fn with_key(key: [u8; 32]) -> Self {
        Self { key, exposed_in: None }
    }

    pub fn warn_if_exposed(&self) {
        if let Some(path) = &self.exposed_in {
            warn!("every user can read the token in {}: chmod 600 it", path.display());
        }
    }
}

/// One byte more than a token may have, so that an endless file is refused too.
fn read_start(path: &Path) -> io::Result<(Vec<u8>, Metadata)> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    let mut bytes = Vec::new();
    file.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
    Ok((bytes, metadata))
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Token")
    }
}
