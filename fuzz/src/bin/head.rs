//! Edits of a replica's head with a right checksum, beside an object of any name.

#![no_main]

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use fuzz::{Edit, apply, sealed};
use store::replica::{self, Bucket};

const SAMPLE: &[u8] = include_bytes!("../../../store/tests/head-1");
const HEAD: &str = "0000000001.head";

struct OneHead(Vec<u8>, String);

impl Bucket for OneHead {
    fn url(&self) -> &str {
        "s3://fuzz"
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        Ok(match folder {
            "" => vec![(HEAD.into(), self.0.len() as u64), (self.1.clone(), 0)],
            _ => Vec::new(),
        })
    }

    fn get(&self, key: &str, _: Range<u64>) -> io::Result<Vec<u8>> {
        if key == HEAD { Ok(self.0.clone()) } else { Err(ErrorKind::NotFound.into()) }
    }

    fn put(&self, _: &str, _: Vec<u8>) -> io::Result<()> {
        unreachable!("a reader writes nothing")
    }

    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.put(key, bytes)
    }

    fn remove(&self, _: &[String]) -> io::Result<()> {
        unreachable!("a reader removes nothing")
    }
}

libfuzzer_sys::fuzz_target!(|input: (Vec<Edit>, Vec<Edit>)| {
    let (preamble, fields) = SAMPLE[..SAMPLE.len() - 32].split_at(16);
    let mut fields = fields.to_vec();
    let mut name = b"0000000001-0123456789abcdef-0000000001.manifest".to_vec();
    input.0.into_iter().for_each(|edit| apply(&mut fields, edit));
    input.1.into_iter().for_each(|edit| apply(&mut name, edit));
    let bucket =
        OneHead([preamble, &sealed(&fields)].concat(), String::from_utf8_lossy(&name).into());
    let archive = replica::archive(Arc::new(bucket)).unwrap().expect("a head is there");
    archive.verify(&|_, _| ()).unwrap();
});
