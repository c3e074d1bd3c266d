//! Amazon S3 and the servers that speak its protocol, through `object_store`.

use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::iter::successors;
use std::ops::Range;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{ClientConfigKey, Error, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use store::replica::Bucket;
use tokio::runtime::{Builder, Runtime};
use tracing::subscriber::{NoSubscriber, with_default};

/// A request gets this long, and as long again as its bytes take at the slowest rate.
const PATIENCE: Duration = Duration::from_secs(30);
const SLOWEST_BYTES_PER_SECOND: u64 = 64 << 10;

/// Enough to ride out a stray 503. Our callers deal with outages.
const RETRIES: usize = 3;

/// The most keys that one request can remove.
const BATCH: usize = 1000;

pub struct S3 {
    client: AmazonS3,
    runtime: Runtime,
    url: String,
    prefix: String,
    /// What may explain a request that got no answer.
    hint: String,
}

impl S3 {
    pub fn new(bucket: &str, prefix: &str) -> io::Result<Self> {
        // It fails only if there is one already. Deprecated, because ring has no post-quantum ciphers.
        #[allow(deprecated)]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let builder = AmazonS3Builder::from_env();
        let setting = |key| builder.get_config_value(&key);
        let endpoint = setting(Key::S3Endpoint).or(setting(Key::Endpoint));
        check_settings(endpoint.as_deref(), setting)?;
        let address = endpoint.as_deref().and_then(|text| reqwest::Url::parse(text).ok());
        let hint = match (setting(Key::AccessKeyId), address) {
            (None, _) => " (AWS_ACCESS_KEY_ID is not set, so this machine's role was tried)".into(),
            // The rest of an address may be secret.
            (_, Some(address)) => format!(" (at {})", address.origin().ascii_serialization()),
            _ => String::new(),
        };
        let client = builder
            .with_bucket_name(bucket)
            .with_allow_http(endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")))
            // Each request has its own deadline.
            .with_config(Key::Client(ClientConfigKey::Timeout), "1day")
            .with_retry(RetryConfig { max_retries: RETRIES, ..RetryConfig::default() });
        let client = with_default(NoSubscriber::new(), || client.build()).map_err(|cause| {
            io::Error::other(format!("the AWS_ settings in the environment do not work: {cause}"))
        })?;
        Ok(Self {
            client,
            runtime: Builder::new_current_thread().enable_all().build()?,
            url: format!("s3://{bucket}/{prefix}").trim_end_matches('/').into(),
            prefix: prefix.into(),
            hint,
        })
    }

    fn path(&self, key: &str) -> io::Result<Path> {
        Path::parse(format!("{}/{key}", self.prefix)).map_err(io::Error::other)
    }

    fn request<T>(
        &self,
        bytes: u64,
        work: impl Future<Output = Result<T, Error>>,
    ) -> io::Result<T> {
        let limit = PATIENCE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
        let timed = async { tokio::time::timeout(limit, work).await };
        // The libraries would log each retry, and our callers report an outage once.
        match with_default(NoSubscriber::new(), || self.runtime.block_on(timed)) {
            Ok(outcome) => outcome.map_err(|error| self.explain(&error)),
            Err(_) => {
                let message = format!("no answer in {limit:?}{}", self.hint);
                Err(io::Error::new(ErrorKind::TimedOut, message))
            }
        }
    }

    /// The server's own words if it answered, and otherwise the first cause.
    fn explain(&self, error: &Error) -> io::Error {
        let text = error.to_string();
        let field = |name: &str| text.split_once(&format!("<{name}>"))?.1.split('<').next();
        let message = match field("Code").zip(field("Message")) {
            Some((code, message)) => format!("{message} ({code})"),
            None => {
                let first = successors(error.source(), |&cause| cause.source()).last();
                first.map_or(text.clone(), ToString::to_string) + &self.hint
            }
        };
        let kind = match error {
            Error::NotFound { .. } => ErrorKind::NotFound,
            Error::AlreadyExists { .. } => ErrorKind::AlreadyExists,
            Error::Generic { .. } if field("Code").is_none() => ErrorKind::NotConnected,
            _ => ErrorKind::Other,
        };
        io::Error::new(kind, message)
    }

    fn remove_batch(&self, keys: &[String]) -> io::Result<()> {
        let paths = keys.iter().map(|key| self.path(key)).collect::<io::Result<Vec<_>>>()?;
        self.request(0, async {
            let mut removals = self.client.delete_stream(stream::iter(paths).map(Ok).boxed());
            while let Some(removal) = removals.next().await {
                match removal {
                    Ok(_) | Err(Error::NotFound { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        })
    }

    fn write(&self, key: &str, bytes: Vec<u8>, mode: PutMode) -> io::Result<()> {
        let (path, size) = (self.path(key)?, bytes.len() as u64);
        self.request(size, self.client.put_opts(&path, bytes.into(), mode.into())).map(drop)
    }
}

/// `object_store` panics on text that cannot go into a request.
fn check_settings(
    endpoint: Option<&str>,
    setting: impl Fn(Key) -> Option<String>,
) -> io::Result<()> {
    let is_plain = |text: &str| text.chars().all(|c| c.is_ascii_graphic());
    let is_address = |text: &str| {
        let is_web = text.starts_with("http://") || text.starts_with("https://");
        is_web
            && is_plain(text)
            && reqwest::Url::parse(text).is_ok_and(|url| url.password().is_none())
    };
    if !endpoint.is_none_or(is_address) {
        return Err(io::Error::other(
            "AWS_ENDPOINT_URL is not an address such as https://HOST:PORT",
        ));
    }
    let keys = [Key::AccessKeyId, Key::SecretAccessKey, Key::Token, Key::Region];
    match keys.into_iter().find(|key| setting(*key).is_some_and(|text| !is_plain(&text))) {
        Some(key) => Err(io::Error::other(format!(
            "{} has a space, a line break or a character outside ASCII: set it again",
            key.as_ref().to_uppercase()
        ))),
        None => Ok(()),
    }
}

impl Bucket for S3 {
    fn url(&self) -> &str {
        &self.url
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let path = self.path(folder.trim_end_matches('/'))?;
        let prefix = (!path.as_ref().is_empty()).then(|| format!("{path}/"));
        let (mut listed, mut page_token) = (Vec::new(), None);
        loop {
            let options = PaginatedListOptions {
                delimiter: Some("/".into()),
                page_token,
                ..Default::default()
            };
            let page = self.request(0, self.client.list_paginated(prefix.as_deref(), options))?;
            let files = page.result.objects.iter();
            listed.extend(
                files.filter_map(|meta| Some((meta.location.filename()?.into(), meta.size))),
            );
            let folders = page.result.common_prefixes.iter();
            listed.extend(folders.filter_map(|path| Some((format!("{}/", path.filename()?), 0))));
            page_token = page.page_token.filter(|token| !token.is_empty());
            if page_token.is_none() {
                return Ok(listed);
            }
        }
    }

    fn get(&self, key: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let (path, size) = (self.path(key)?, range.end - range.start);
        self.request(size, self.client.get_range(&path, range)).map(Vec::from)
    }

    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.write(key, bytes, PutMode::Overwrite)
    }

    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.write(key, bytes, PutMode::Create)
    }

    fn remove(&self, keys: &[String]) -> io::Result<()> {
        keys.chunks(BATCH).try_for_each(|batch| self.remove_batch(batch))
    }
}
