//! Amazon S3 and the servers that speak its protocol, through `object_store`.

mod attempt;
mod retry;
mod settings;

use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::iter::successors;
use std::ops::Range;

use futures_util::{StreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::HttpError;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use store::replica::Bucket;
use tokio::runtime::{Builder, Runtime};
use tracing::subscriber::{NoSubscriber, with_default};

use self::retry::RetryingConnector;

/// The most keys that one request can remove.
const KEYS_PER_REMOVAL: usize = 1000;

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
        settings::check(&builder)?;
        let hint = settings::hint(&builder);
        let is_http = settings::endpoint(&builder).is_some_and(|text| text.starts_with("http://"));
        let builder = builder
            .with_bucket_name(bucket)
            .with_allow_http(is_http)
            .with_http_connector(RetryingConnector)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        let client = with_default(NoSubscriber::new(), || builder.build()).map_err(|cause| {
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

    fn request<T>(&self, work: impl Future<Output = Result<T, Error>>) -> io::Result<T> {
        // The libraries would log each failure, and our callers report an outage once.
        let outcome = with_default(NoSubscriber::new(), || self.runtime.block_on(work));
        outcome.map_err(|error| self.explain(&error))
    }

    /// The server's own words if it answered, and otherwise the first cause.
    fn explain(&self, error: &Error) -> io::Error {
        let causes = || successors(error.source(), |&cause| cause.source());
        let text = error.to_string();
        let field = |name: &str| text.split_once(&format!("<{name}>"))?.1.split('<').next();
        let message = match field("Code").zip(field("Message")) {
            Some((code, message)) => format!("{message} ({code})"),
            None => causes().last().map_or(text.clone(), ToString::to_string) + &self.hint,
        };
        let has_run_out_of_retries = causes().any(|cause| cause.is::<HttpError>());
        let kind = match error {
            _ if has_run_out_of_retries => ErrorKind::NotConnected,
            Error::NotFound { .. } => ErrorKind::NotFound,
            Error::AlreadyExists { .. } => ErrorKind::AlreadyExists,
            Error::Generic { .. } if field("Code").is_none() => ErrorKind::NotConnected,
            _ => ErrorKind::Other,
        };
        io::Error::new(kind, message)
    }

    fn remove_batch(&self, keys: &[String]) -> io::Result<()> {
        let paths = keys.iter().map(|key| self.path(key)).collect::<io::Result<Vec<_>>>()?;
        self.request(async {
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
        let path = self.path(key)?;
        self.request(self.client.put_opts(&path, bytes.into(), mode.into()))?;
        Ok(())
    }
}

impl Bucket for S3 {
    fn url(&self) -> &str {
        &self.url
    }

    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let path = self.path(folder.trim_end_matches('/'))?;
        let prefix = (!path.as_ref().is_empty()).then(|| format!("{path}/"));
        let mut listed = Vec::new();
        let mut page_token = None;
        loop {
            let options = PaginatedListOptions {
                delimiter: Some("/".into()),
                page_token,
                ..Default::default()
            };
            let page = self.request(self.client.list_paginated(prefix.as_deref(), options))?;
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
        let path = self.path(key)?;
        self.request(self.client.get_range(&path, range)).map(Vec::from)
    }

    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.write(key, bytes, PutMode::Overwrite)
    }

    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.write(key, bytes, PutMode::Create)
    }

    fn remove(&self, keys: &[String]) -> io::Result<()> {
        keys.chunks(KEYS_PER_REMOVAL).try_for_each(|batch| self.remove_batch(batch))
    }
}
