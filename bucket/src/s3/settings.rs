//! The `AWS_` variables of the environment, as `object_store` has gathered them.

use std::error::Error;
use std::io;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{ClientConfigKey, ClientOptions};
use reqwest::{Certificate, NoProxy, Proxy, Url};

pub type Cause = Box<dyn Error + Send + Sync>;

/// Short enough for a retry within the 30 seconds that a daemon gives its last upload.
const DEFAULT_STALL_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_STALL_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

pub fn endpoint(builder: &AmazonS3Builder) -> Option<String> {
    let for_s3 = builder.get_config_value(&AmazonS3ConfigKey::S3Endpoint);
    for_s3.or(builder.get_config_value(&AmazonS3ConfigKey::Endpoint))
}

/// `object_store` panics on text that cannot go into a request.
pub fn check(builder: &AmazonS3Builder) -> io::Result<()> {
    use AmazonS3ConfigKey::{AccessKeyId, Region, SecretAccessKey, Token};

    if endpoint(builder).is_some_and(|text| !is_web_address(&text)) {
        let problem = "AWS_ENDPOINT_URL is not an address such as https://HOST:PORT";
        return Err(io::Error::other(problem));
    }
    for key in [AccessKeyId, SecretAccessKey, Token, Region] {
        if builder.get_config_value(&key).is_some_and(|text| !is_plain(&text)) {
            return Err(io::Error::other(format!(
                "{} has a space, a line break or a character outside ASCII: set it again",
                key.as_ref().to_uppercase()
            )));
        }
    }
    Ok(())
}

fn is_plain(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_graphic())
}

fn is_web_address(text: &str) -> bool {
    let is_web = text.starts_with("http://") || text.starts_with("https://");
    is_web && is_plain(text) && Url::parse(text).is_ok_and(|url| url.password().is_none())
}

/// What may explain a request that got no answer.
pub fn hint(builder: &AmazonS3Builder) -> String {
    if builder.get_config_value(&AmazonS3ConfigKey::AccessKeyId).is_none() {
        return " (AWS_ACCESS_KEY_ID is not set, so this machine's role was tried)".into();
    }
    match endpoint(builder).and_then(|text| Url::parse(&text).ok()) {
        // The rest of an address may be secret.
        Some(address) => format!(" (at {})", address.origin().ascii_serialization()),
        None => String::new(),
    }
}

/// For how long a request may move no byte.
pub fn stall_timeout(options: &ClientOptions) -> Result<Duration, Cause> {
    match duration(options, ClientConfigKey::ReadTimeout)? {
        Some(Duration::ZERO) => Err("AWS_READ_TIMEOUT is 0: give a time such as 10s".into()),
        Some(timeout) => Ok(timeout.min(LONGEST_STALL_TIMEOUT)),
        None => Ok(DEFAULT_STALL_TIMEOUT),
    }
}

/// A new pool of connections, with the settings that decide whether a server can be reached.
pub fn http_client(options: &ClientOptions) -> Result<reqwest::Client, Cause> {
    let setting = |key| options.get_config_value(&key);
    let user_agent = setting(ClientConfigKey::UserAgent).unwrap_or_else(|| "checkpointd".into());
    let mut builder = reqwest::Client::builder()
        .user_agent(user_agent)
        .https_only(!flag(options, ClientConfigKey::AllowHttp)?)
        .danger_accept_invalid_certs(flag(options, ClientConfigKey::AllowInvalidCertificates)?);
    if flag(options, ClientConfigKey::Http2Only)? {
        builder = builder.http2_prior_knowledge();
    } else if flag(options, ClientConfigKey::Http1Only)? {
        builder = builder.http1_only();
    }
    if let Some(timeout) = duration(options, ClientConfigKey::ConnectTimeout)? {
        builder = builder.connect_timeout(timeout);
    }

    let mut certificates = Vec::new();
    if let Some(address) = setting(ClientConfigKey::ProxyUrl) {
        let excluded = setting(ClientConfigKey::ProxyExcludes);
        let excluded = excluded.and_then(|hosts| NoProxy::from_string(&hosts));
        builder = builder.proxy(Proxy::all(address)?.no_proxy(excluded));
        if let Some(pem) = setting(ClientConfigKey::ProxyCaCertificate) {
            certificates.push(Certificate::from_pem(pem.as_bytes())?);
        }
    }
    if flag(options, ClientConfigKey::NoSystemCertificates)? {
        builder = builder.tls_certs_only(certificates);
    } else {
        builder = builder.tls_certs_merge(certificates);
    }
    Ok(builder.build()?)
}

fn flag(options: &ClientOptions, key: ClientConfigKey) -> Result<bool, Cause> {
    let text = options.get_config_value(&key).unwrap_or_default();
    match text.to_ascii_lowercase().as_str() {
        "1" | "true" | "on" | "yes" | "y" => Ok(true),
        "0" | "false" | "off" | "no" | "n" => Ok(false),
        _ => Err(format!("{} is neither true nor false", variable(key)).into()),
    }
}

fn duration(options: &ClientOptions, key: ClientConfigKey) -> Result<Option<Duration>, Cause> {
    let Some(text) = options.get_config_value(&key) else { return Ok(None) };
    match humantime::parse_duration(&text) {
        Ok(duration) => Ok(Some(duration)),
        Err(_) => Err(format!("{} is not a time such as 10s", variable(key)).into()),
    }
}

fn variable(key: ClientConfigKey) -> String {
    format!("AWS_{}", key.as_ref().to_uppercase())
}
