//! One attempt at an HTTP request. It may take any time, as long as bytes keep moving.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, select};
use futures_util::stream;
use http::header::CONTENT_LENGTH;
use http::{Request, Response};
use tokio::time::{Instant, sleep_until};

/// A body is handed to the connection in pieces of this size, each of which counts as progress.
pub const PIECE_BYTES: usize = 64 << 10;

pub enum Outcome {
    /// With any status.
    Answered { response: Response<Bytes>, longest_silence: Duration },
    /// The connection could not be made, or it broke.
    Broken(reqwest::Error),
    /// Nothing has moved for the whole timeout.
    Stalled,
}

struct Progress {
    last: Instant,
    longest_silence: Duration,
}

impl Progress {
    fn note(&mut self) {
        self.longest_silence = self.longest_silence.max(self.last.elapsed());
        self.last = Instant::now();
    }
}

/// Sends the request and reads the whole answer.
pub async fn attempt(
    client: &reqwest::Client,
    request: &Request<Bytes>,
    timeout: Duration,
) -> Outcome {
    let progress = Progress { last: Instant::now(), longest_silence: Duration::ZERO };
    let progress = Arc::new(Mutex::new(progress));
    let exchange = std::pin::pin!(exchange(client, request, &progress));
    let stall = std::pin::pin!(wait_for_stall(&progress, timeout));
    match select(exchange, stall).await {
        Either::Left((Ok(response), _)) => {
            let longest_silence = progress.lock().unwrap().longest_silence;
            Outcome::Answered { response, longest_silence }
        }
        // An address may be secret.
        Either::Left((Err(cause), _)) => Outcome::Broken(cause.without_url()),
        Either::Right(_) => Outcome::Stalled,
    }
}

async fn wait_for_stall(progress: &Mutex<Progress>, timeout: Duration) {
    loop {
        let deadline = progress.lock().unwrap().last + timeout;
        if deadline <= Instant::now() {
            return;
        }
        sleep_until(deadline).await;
    }
}

async fn exchange(
    client: &reqwest::Client,
    request: &Request<Bytes>,
    progress: &Arc<Mutex<Progress>>,
) -> reqwest::Result<Response<Bytes>> {
    let mut headers = request.headers().clone();
    let body = request.body().clone();
    let body = if body.len() > PIECE_BYTES {
        // S3 refuses a body of unknown length.
        headers.insert(CONTENT_LENGTH, body.len().into());
        in_pieces(body, progress.clone())
    } else {
        body.into()
    };
    let builder = client.request(request.method().clone(), request.uri().to_string());
    let mut answer = builder.headers(headers).body(body).send().await?;
    progress.lock().unwrap().note();

    let mut bytes = Vec::new();
    while let Some(piece) = answer.chunk().await? {
        progress.lock().unwrap().note();
        bytes.extend_from_slice(&piece);
    }
    Ok(Response::from(answer).map(|_| bytes.into()))
}

/// The connection asks for the next piece when it has room for it.
fn in_pieces(body: Bytes, progress: Arc<Mutex<Progress>>) -> reqwest::Body {
    let pieces = (0..body.len()).step_by(PIECE_BYTES).map(move |start| {
        progress.lock().unwrap().note();
        let end = (start + PIECE_BYTES).min(body.len());
        Ok::<_, Infallible>(body.slice(start..end))
    });
    reqwest::Body::wrap_stream(stream::iter(pieces))
}
