//! Object storage in memory, with a connection that fails or pauses on request.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::replica::Bucket;

pub type Objects = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// This request and all later ones fail, and have no effect.
    Outage,
    /// This request takes effect, and its answer is lost.
    Unanswered,
    /// This request fails, and takes effect when [`Link::deliver`] is called.
    Delayed,
    /// This request takes effect, its answer is lost, and the client sends it again.
    Repeated,
}

type Effect = Box<dyn FnOnce(&mut Objects) + Send>;

#[derive(Default)]
pub struct Line {
    pub requests: u64,
    pub uploaded: usize,
    pub downloaded: usize,
    pub fault: Option<(u64, Fault)>,
    /// Runs just before the request with this number.
    pub pause: Option<(u64, Box<dyn FnOnce() + Send>)>,
    pub ignores_conditions: bool,
    delayed: Option<Effect>,
}

/// One machine's connection to a prefix.
#[derive(Clone, Default)]
pub struct Link {
    objects: Arc<Mutex<Objects>>,
    line: Arc<Mutex<Line>>,
    prefix: String,
}

impl Link {
    /// Another connection to the same objects.
    pub fn other(&self, prefix: &str) -> Self {
        Self { objects: self.objects.clone(), line: Arc::default(), prefix: prefix.into() }
    }

    pub fn objects(&self) -> MutexGuard<'_, Objects> {
        self.objects.lock().unwrap()
    }

    pub fn line(&self) -> MutexGuard<'_, Line> {
        self.line.lock().unwrap()
    }

    pub fn fail_after(&self, requests: u64, fault: Fault) {
        let mut line = self.line();
        line.fault = Some((line.requests + requests, fault));
    }

    pub fn pause_after(&self, requests: u64, meanwhile: impl FnOnce() + Send + 'static) {
        let mut line = self.line();
        line.pause = Some((line.requests + requests, Box::new(meanwhile)));
    }

    /// Ends the fault, and returns whether its request was reached.
    pub fn mend(&self) -> bool {
        let mut line = self.line();
        line.fault.take().is_some_and(|(at, _)| line.requests > at)
    }

    pub fn deliver(&self) {
        if let Some(effect) = self.line().delayed.take() {
            effect(&mut self.objects());
        }
    }

    fn request<T>(
        &self,
        key: &str,
        effect: impl FnOnce(&mut Objects, String) -> io::Result<T> + Clone + Send + 'static,
    ) -> io::Result<T> {
        let (key, mut line) = (format!("{}{key}", self.prefix), self.line());
        let number = line.requests;
        line.requests += 1;
        if let Some((_, meanwhile)) = line.pause.take_if(|(at, _)| *at == number) {
            meanwhile();
        }
        match line.fault {
            Some((at, Fault::Outage)) if number >= at => {}
            Some((at, Fault::Unanswered)) if number == at => drop(effect(&mut self.objects(), key)),
            Some((at, Fault::Delayed)) if number == at => {
                line.delayed = Some(Box::new(|objects| drop(effect(objects, key))))
            }
            Some((at, Fault::Repeated)) if number == at => {
                drop(effect.clone()(&mut self.objects(), key.clone()));
                return effect(&mut self.objects(), key);
            }
            _ => return effect(&mut self.objects(), key),
        }
        Err(ErrorKind::TimedOut.into())
    }

    fn write(&self, key: &str, bytes: Vec<u8>, must_be_absent: bool) -> io::Result<()> {
        self.line().uploaded += bytes.len();
        self.request(key, move |objects, key| {
            if must_be_absent && objects.contains_key(&key) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            objects.insert(key, bytes);
            Ok(())
        })
    }
}

impl Bucket for Link {
    fn url(&self) -> &str {
        "s3://model"
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        self.request(folder, |objects, folder| {
            let inside = |(key, bytes): (&String, &Vec<u8>)| {
                let name = key.strip_prefix(&folder)?.split_inclusive('/').next()?;
                Some((name.to_string(), bytes.len() as u64))
            };
            Ok(objects.iter().filter_map(inside).collect::<BTreeMap<_, _>>().into_iter().collect())
        })
    }

    fn get(&self, key: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        assert!(!range.is_empty());
        self.line().downloaded += (range.end - range.start) as usize;
        self.request(key, move |objects, key| {
            let bytes = objects.get(&key).ok_or(ErrorKind::NotFound)?;
            Ok(bytes[range.start as usize..range.end as usize].into())
        })
    }

    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        assert!(!self.objects().contains_key(&format!("{}{key}", self.prefix)), "{key} is reused");
        self.write(key, bytes, false)
    }

    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        let honoured = !self.line().ignores_conditions;
        self.write(key, bytes, honoured)
    }

    fn remove(&self, keys: &[String]) -> io::Result<()> {
        let keys = keys.to_vec();
        self.request("", move |objects, prefix| {
            keys.iter().for_each(|key| drop(objects.remove(&format!("{prefix}{key}"))));
            Ok(())
        })
    }
}
