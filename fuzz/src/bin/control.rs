//! Any bytes on the control socket, in either direction. What is accepted must survive a round trip.

#![no_main]

use std::fmt::Debug;

use job_core::control::{Reply, Request, receive, send};
use serde::Serialize;
use serde::de::DeserializeOwned;

fn check<T: Serialize + DeserializeOwned + PartialEq + Debug>(bytes: &[u8]) {
    let Ok(message) = receive::<T>(bytes) else { return };
    let mut again = Vec::new();
    send(&mut again, &message).unwrap();
    assert_eq!(receive::<T>(&again[..]).unwrap(), message);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let framed = [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    for bytes in [bytes, &framed] {
        check::<Request>(bytes);
        check::<Reply>(bytes);
    }
});
