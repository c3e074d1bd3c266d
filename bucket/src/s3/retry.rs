//! The HTTP client under `object_store`. Every request passes through it, and is repeated after a
//! stall, a broken connection or an error that should pass.
//!
//! The library's own client limits the time of a whole upload, so it either cuts off a slow one or
//! waits minutes for one that has stalled. It also takes a 409 to mean that an object exists.
//!
//! A request whose answer was lost may take effect twice. That is harmless, except that a
//! conditional PUT then finds its own object, which the caller must allow for.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};

use super::attempt::{Outcome, PIECE_BYTES, attempt};
use super::settings::{Cause, http_client, stall_timeout};

/// No attempt begins later than this after a request's first failure. Our callers deal with outages.
const RETRY_FOR: Duration = Duration::from_secs(15);

/// The pause before a retry doubles from the first to the longest. Up to a quarter is added at
/// random, so that jobs which failed together do not return together.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// How many times the usual timeout a large upload may come to have.
const MAX_UPLOAD_TIMEOUT_FACTOR: u32 = 32;

#[derive(Debug)]
pub struct RetryingConnector;

impl HttpConnector for RetryingConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = RetryingClient::new(options);
        let client =
            client.map_err(|source| object_store::Error::Generic { store: "S3", source })?;
        Ok(HttpClient::new(client))
    }
}

#[derive(Debug)]
struct RetryingClient {
    options: ClientOptions,
    connections: Mutex<reqwest::Client>,
    timeout: Duration,
    /// Buffers on the way can hold megabytes, and a slow line looks silent while they drain. So
    /// this grows with each stall, and then follows the silences of the uploads that succeed.
    upload_timeout: Mutex<Duration>,
}

#[async_trait::async_trait]
impl HttpService for RetryingClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (parts, body) = request.into_parts();
        let request = Request::from_parts(parts, body.collect().await?.to_bytes());
        let mut first_failure = None;
        let mut pause = FIRST_PAUSE;
        loop {
            let cause = match self.send_once(&request).await {
                Ok(response) => return Ok(response.map(Into::into)),
                Err(cause) => cause,
            };
            let failing_since = *first_failure.get_or_insert_with(Instant::now);
            let wait = pause.mul_f64(1.0 + fastrand::f64() / 4.0);
            if failing_since.elapsed() + wait > RETRY_FOR {
                return Err(HttpError::new_boxed(HttpErrorKind::Unknown, cause));
            }
            tokio::time::sleep(wait).await;
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }
}

impl RetryingClient {
    fn new(options: &ClientOptions) -> Result<Self, Cause> {
        let timeout = stall_timeout(options)?;
        Ok(Self {
            options: options.clone(),
            connections: Mutex::new(http_client(options)?),
            timeout,
            upload_timeout: Mutex::new(timeout),
        })
    }

    /// Fails if another attempt may go better. Any other refusal is an answer.
    async fn send_once(&self, request: &Request<Bytes>) -> Result<Response<Bytes>, Cause> {
        let is_upload = request.body().len() > PIECE_BYTES;
        let timeout = if is_upload { *self.upload_timeout.lock().unwrap() } else { self.timeout };
        let connections = self.connections.lock().unwrap().clone();
        match attempt(&connections, request, timeout).await {
            Outcome::Answered { response, .. } if is_transient(request.method(), &response) => {
                let body = String::from_utf8_lossy(response.body());
                Err(format!("the server answers {} {body}", response.status()).trim().into())
            }
            Outcome::Answered { response, longest_silence } => {
                if is_upload {
                    self.set_upload_timeout(2 * longest_silence);
                }
                Ok(response)
            }
            Outcome::Broken(cause) => Err(cause.into()),
            Outcome::Stalled => {
                if is_upload {
                    self.set_upload_timeout(2 * timeout);
                }
                // Whatever silenced this connection may have silenced the idle ones too.
                *self.connections.lock().unwrap() = http_client(&self.options)?;
                Err(format!("no answer in {timeout:.0?}").into())
            }
        }
    }

    fn set_upload_timeout(&self, wanted: Duration) {
        let longest = MAX_UPLOAD_TIMEOUT_FACTOR * self.timeout;
        *self.upload_timeout.lock().unwrap() = wanted.clamp(self.timeout, longest);
    }
}

fn is_transient(method: &Method, response: &Response<Bytes>) -> bool {
    let has_code = |code: &str| {
        String::from_utf8_lossy(response.body()).contains(&format!("<Code>{code}</Code>"))
    };
    match response.status() {
        // A 409 says that another write to the key was under way, not that it has succeeded.
        StatusCode::CONFLICT | StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => true,
        StatusCode::BAD_REQUEST => has_code("RequestTimeout"),
        // A deletion of many objects reports its failures in the body.
        StatusCode::OK if method == Method::POST => {
            has_code("InternalError") || has_code("SlowDown")
        }
        StatusCode::NOT_IMPLEMENTED => false,
        status => status.is_server_error(),
    }
}
