//! The numbers of a history as byte strings, made so that a torn or cut-off copy shows.

/// The least room that a value needs.
pub const SHORTEST: usize = 8;
/// Stands for bytes that no update wrote.
pub const TORN: u64 = u64::MAX;

/// The number, followed by filler whose length and every word depend on it.
pub fn encode(number: u64, longest: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number);
    let mut bytes = vec![0; if rng.bool() { longest } else { rng.usize(SHORTEST..=longest) }];
    rng.fill(&mut bytes);
    bytes[..SHORTEST].copy_from_slice(&number.to_le_bytes());
    bytes
}

/// The number that was encoded, 0 for the initial value, or [`TORN`].
pub fn decode(bytes: &[u8], longest: usize) -> u64 {
    match bytes.first_chunk().copied().map(u64::from_le_bytes) {
        None if bytes.is_empty() => 0,
        Some(number @ 1..) if encode(number, longest) == bytes => number,
        _ => TORN,
    }
}
