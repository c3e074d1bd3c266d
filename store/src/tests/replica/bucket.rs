//! Object storage in memory, with a connection that fails or pauses on request.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::replica::Bucket;

pub type StoredObjects = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RequestFault {
    /// This request and all later ones fail, and have no effect.
    Outage,
    /// This request takes effect, and its answer is lost.
    Unanswered,
    /// This request fails, and takes effect when [`ModelBucket::deliver`] is called.
    Delayed,
    /// This request takes effect, its answer is lost, and the client sends it again.
    Repeated,
}

type Effect = Box<dyn FnOnce(&mut StoredObjects) + Send>;

#[derive(Default)]
pub struct Traffic {
    pub requests: u64,
    pub uploaded: usize,
    pub downloaded: usize,
    pub fault: Option<(u64, RequestFault)>,
    /// Runs just before the request with this number.
    pub pause: Option<(u64, Box<dyn FnOnce() + Send>)>,
    pub ignores_conditions: bool,
    delayed: Option<Effect>,
}

/// One machine's connection to a prefix.
#[derive(Clone, Default)]
pub struct ModelBucket {
    objects: Arc<Mutex<StoredObjects>>,
    traffic: Arc<Mutex<Traffic>>,
    prefix: String,
}

impl ModelBucket {
    /// Another connection to the same objects.
    pub fn other(&self, prefix: &str) -> Self {
        Self { objects: self.objects.clone(), traffic: Arc::default(), prefix: prefix.into() }
    }

    pub fn objects(&self) -> MutexGuard<'_, StoredObjects> {
        self.objects.lock().unwrap()
    }

    pub fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap()
    }

    pub fn fail_after(&self, requests: u64, fault: RequestFault) {
        let mut traffic = self.traffic();
        traffic.fault = Some((traffic.requests + requests, fault));
    }

    pub fn pause_after(&self, requests: u64, meanwhile: impl FnOnce() + Send + 'static) {
        let mut traffic = self.traffic();
        traffic.pause = Some((traffic.requests + requests, Box::new(meanwhile)));
    }

    /// Ends the fault, and returns whether its request was reached.
    pub fn reconnect(&self) -> bool {
        let mut traffic = self.traffic();
        traffic.fault.take().is_some_and(|(at, _)| traffic.requests > at)
    }

    pub fn deliver(&self) {
        let delayed = self.traffic().delayed.take();
        if let Some(effect) = delayed {
            effect(&mut self.objects());
        }
    }

    fn request<T>(
        &self,
        key: &str,
        effect: impl FnOnce(&mut StoredObjects, String) -> io::Result<T> + Clone + Send + 'static,
    ) -> io::Result<T> {
        let key = format!("{}{key}", self.prefix);
        let mut traffic = self.traffic();
        let number = traffic.requests;
        traffic.requests += 1;
        let pause = traffic.pause.take_if(|(at, _)| *at == number);
        if let Some((_, meanwhile)) = pause {
            meanwhile();
        }
        match traffic.fault {
            Some((at, RequestFault::Outage)) if number >= at => {}
            Some((at, RequestFault::Unanswered)) if number == at => {
                drop(effect(&mut self.objects(), key))
            }
            Some((at, RequestFault::Delayed)) if number == at => {
                traffic.delayed = Some(Box::new(|objects| drop(effect(objects, key))))
            }
            Some((at, RequestFault::Repeated)) if number == at => {
                drop(effect.clone()(&mut self.objects(), key.clone()));
                return effect(&mut self.objects(), key);
            }
            _ => return effect(&mut self.objects(), key),
        }
        Err(ErrorKind::TimedOut.into())
    }

    fn write(&self, key: &str, bytes: Vec<u8>, must_be_absent: bool) -> io::Result<()> {
        self.traffic().uploaded += bytes.len();
        self.request(key, move |objects, key| {
            if must_be_absent && objects.contains_key(&key) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            objects.insert(key, bytes);
            Ok(())
        })
    }
}

impl Bucket for ModelBucket {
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
        self.traffic().downloaded += (range.end - range.start) as usize;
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
        let honoured = !self.traffic().ignores_conditions;
        self.write(key, bytes, honoured)
    }

    fn remove(&self, keys: &[String]) -> io::Result<()> {
        let keys = keys.to_vec();
        self.request("", move |objects, prefix| {
            for key in &keys {
                objects.remove(&format!("{prefix}{key}"));
            }
            Ok(())
        })
    }
}
