//! Connects replicas to object storage. It is a crate of its own so that `job`, which users'
//! programs link, never has an async runtime.

#![forbid(unsafe_code)]

#[cfg(feature = "s3")]
mod s3;

use std::io;
use std::sync::Arc;

use store::replica::Bucket;

/// Checks the address and the settings in the environment. It makes no request.
pub fn connect(url: &str) -> io::Result<Arc<dyn Bucket>> {
    // A wrong address may hold keys, so it is not shown.
    let (bucket, prefix) = split(url).ok_or_else(|| {
        io::Error::other(
            "write the address as s3://BUCKET/PREFIX, and give any keys in AWS_ variables",
        )
    })?;
    connect_s3(bucket, prefix)
}

#[cfg(feature = "s3")]
fn connect_s3(bucket: &str, prefix: &str) -> io::Result<Arc<dyn Bucket>> {
    Ok(Arc::new(s3::S3::new(bucket, prefix)?))
}

#[cfg(not(feature = "s3"))]
fn connect_s3(_: &str, _: &str) -> io::Result<Arc<dyn Bucket>> {
    Err(io::Error::other(
        "this build has no object storage: add `--features s3` to the `cargo build` or `cargo \
         install` of checkpointd and ctl",
    ))
}

fn split(url: &str) -> Option<(&str, &str)> {
    let path = url.strip_prefix("s3://")?.trim_end_matches('/');
    let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
    let is_plain =
        |part: &str| !["", ".", ".."].contains(&part) && !part.contains(char::is_control);
    let is_name = bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    (is_name && path.split('/').all(is_plain)).then_some((bucket, prefix))
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn an_address_is_a_bucket_and_any_prefix() {
        assert_eq!(split("s3://b/runs/é 1/"), Some(("b", "runs/é 1")));
        assert_eq!(split("s3://my.bucket-1"), Some(("my.bucket-1", "")));
        for bad in
            ["", "b/p", "gs://b/p", "s3://", "s3:///p", "s3://b//p", "s3://b/../p", "s3://k:s@b/p"]
        {
            assert_eq!(split(bad), None, "{bad}");
        }
    }
}
