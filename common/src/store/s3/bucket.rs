//! The objects under one prefix of a bucket, by relative path. The S3 store and the server stand on this.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::path::Path;
use object_store::{
    ClientConfigKey, Error, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutOptions,
    PutPayload, RetryConfig,
};
use reqwest::Url;
use tokio::sync::OnceCell;

use super::transport::{Streamed, Transport};
use crate::protocol::printable;
use crate::store::address::{Place, is_loopback};
use crate::store::link::{Link, causes};
use crate::store::{Address, ConnectOptions, Download, Entry, Payload, StoreError};

const PROBE: &str = "tmp/probe";

/// A prefix in a bucket, reached with the `AWS_*` variables.
pub struct Bucket {
    address: Address,
    prefix: String,
    client: AmazonS3,
    /// Leaves bodies out of its signatures, so that they can stream from a file.
    streaming: AmazonS3,
    probed: OnceCell<()>,
}

impl Bucket {
    /// Checks the settings. Nothing is sent yet.
    pub fn open(address: &Address, options: &ConnectOptions) -> Result<Self, StoreError> {
        let Place::Bucket { bucket, prefix } = &address.0 else {
            return Err(StoreError::Failed(format!("{address} is no bucket; write s3://BUCKET/PREFIX")));
        };
        let unusable = |cause: String| StoreError::Failed(format!("cannot use {address}: {cause}"));
        let settings = AmazonS3Builder::from_env();
        let endpoint = endpoint(&settings, options.allow_plain_http).map_err(unusable)?;
        if !names_credentials(&settings) {
            return Err(StoreError::Denied(format!(
                "no credentials for {address}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )));
        }
        let settings = settings
            .with_bucket_name(bucket)
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig {
                max_retries: 2,
                retry_timeout: Duration::from_secs(5),
                ..Default::default()
            })
            .with_http_connector(Transport::new(Link::new(&endpoint, None, options)?));
        let build = |settings: AmazonS3Builder| settings.build().map_err(|error| unusable(error.to_string()));
        Ok(Self {
            address: address.clone(),
            prefix: prefix.clone(),
            client: build(settings.clone())?,
            streaming: build(settings.with_unsigned_payload(true))?,
            probed: OnceCell::new(),
        })
    }

    /// Refuses a service that would let a second create replace the first. It asks only once.
    pub async fn probe(&self) -> Result<(), StoreError> {
        let create = || self.put(PROBE, Payload::Memory("probe".into()), PutMode::Create);
        let probe = || async {
            if create().await? && create().await? {
                return Err(StoreError::Failed(format!(
                    "the service behind {} ignores conditional writes (If-None-Match), so one writer could \
                     overwrite another; use a service that honours them, or a directory",
                    self.address
                )));
            }
            Ok(())
        };
        self.probed.get_or_try_init(probe).await.copied()
    }

    /// Stores `body`. Returns false, and changes nothing, when the name is taken.
    pub async fn create(&self, path: &str, body: Payload) -> Result<bool, StoreError> {
        self.probe().await?;
        self.put(path, body, PutMode::Create).await
    }

    /// Stores `body`, whatever was there.
    pub async fn replace(&self, path: &str, body: Bytes) -> Result<(), StoreError> {
        self.put(path, Payload::Memory(body), PutMode::Overwrite).await.map(drop)
    }

    /// The whole size of the object, if there is one, and its bytes within `range`.
    pub async fn get(
        &self,
        path: &str,
        range: Option<Range<u64>>,
    ) -> Result<Option<(u64, Download)>, StoreError> {
        let options = GetOptions { range: range.map(Into::into), ..Default::default() };
        let object = found(self.client.get_opts(&self.locate(path)?, options).await)?;
        Ok(object.map(|object| (object.meta.size, object.into_stream().map_err(fault).boxed())))
    }

    /// The object at `path`, if there is one.
    pub async fn stat(&self, path: &str) -> Result<Option<Entry>, StoreError> {
        Ok(found(self.client.head(&self.locate(path)?).await)?.map(entry))
    }

    /// The objects, and the names of the folders, directly under `path`.
    pub async fn list(&self, path: &str) -> Result<(Vec<Entry>, Vec<String>), StoreError> {
        let listing = self.client.list_with_delimiter(Some(&self.locate(path)?)).await.map_err(fault)?;
        let folders =
            listing.common_prefixes.iter().filter_map(|folder| folder.filename().map(str::to_owned));
        Ok((listing.objects.into_iter().map(entry).collect(), folders.collect()))
    }

    /// Copies within the service. Returns false when there is nothing at `from`.
    pub async fn copy(&self, from: &str, to: &str) -> Result<bool, StoreError> {
        let copied = found(self.client.copy(&self.locate(from)?, &self.locate(to)?).await)?.is_some();
        // A copy can fail with status 200 and an error as its body, and the client knows only some of those.
        if copied && self.stat(to).await?.is_none() {
            return Err(StoreError::Transient(format!("{} failed to copy {from}", self.address)));
        }
        Ok(copied)
    }

    /// Removes an object, if it is there.
    pub async fn remove(&self, path: &str) -> Result<(), StoreError> {
        found(self.client.delete(&self.locate(path)?).await).map(drop)
    }

    async fn put(&self, path: &str, body: Payload, mode: PutMode) -> Result<bool, StoreError> {
        let mut options = PutOptions::from(mode);
        let (client, payload, taken) = match body {
            Payload::Memory(bytes) => (&self.client, bytes.into(), None),
            body @ Payload::File(..) => {
                let taken = Arc::default();
                options.extensions.insert(Streamed { body, taken: Arc::clone(&taken) });
                (&self.streaming, PutPayload::new(), Some(taken))
            }
        };
        match client.put_opts(&self.locate(path)?, payload, options).await {
            Ok(_) if taken.is_some_and(|taken| !taken.load(Ordering::Relaxed)) => {
                Err(StoreError::Failed(format!("{path} was sent to {} without its content", self.address)))
            }
            Ok(_) => Ok(true),
            Err(Error::AlreadyExists { .. }) => Ok(false),
            Err(error) => Err(fault(error)),
        }
    }

    fn locate(&self, path: &str) -> Result<Path, StoreError> {
        Path::parse(format!("{}/{path}", self.prefix)).map_err(|error| fault(error.into()))
    }
}

/// Without any of these, the client would ask a cloud's metadata address, and hang wherever there is none.
fn names_credentials(settings: &AmazonS3Builder) -> bool {
    let set = |setting| settings.get_config_value(&setting).is_some();
    set(Setting::AccessKeyId)
        || (set(Setting::WebIdentityTokenFile) && set(Setting::RoleArn))
        || set(Setting::ContainerCredentialsRelativeUri)
        || (set(Setting::ContainerCredentialsFullUri) && set(Setting::ContainerAuthorizationTokenFile))
        || set(Setting::MetadataEndpoint)
}

fn endpoint(settings: &AmazonS3Builder, allow_plain_http: bool) -> Result<Url, String> {
    let get = |setting| settings.get_config_value(&setting);
    let text = get(Setting::S3Endpoint).or_else(|| get(Setting::Endpoint));
    let url = Url::parse(text.as_deref().unwrap_or("https://s3.amazonaws.com")).ok();
    let url = url.filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.ok_or("AWS_ENDPOINT_URL must look like https://HOST:PORT")?;
    let allowed = get(Setting::Client(ClientConfigKey::AllowHttp))
        .is_some_and(|value| value == "1" || value.eq_ignore_ascii_case("true"));
    if url.scheme() == "http" && !(is_loopback(&url) || allowed || allow_plain_http) {
        return Err("AWS_ENDPOINT_URL has no TLS; use https://, or set AWS_ALLOW_HTTP=true".to_owned());
    }
    Ok(url)
}

fn entry(object: ObjectMeta) -> Entry {
    let name = object.location.filename().unwrap_or_default().to_owned();
    Entry { name, size: object.size, time: object.last_modified.into() }
}

fn found<T>(result: Result<T, Error>) -> Result<Option<T>, StoreError> {
    match result {
        Err(Error::NotFound { .. }) => Ok(None),
        other => other.map(Some).map_err(fault),
    }
}

/// Digs out the transport's own verdict, where there is one.
fn fault(error: Error) -> StoreError {
    let verdict = causes(&error).find_map(|cause| cause.downcast_ref().cloned());
    verdict.unwrap_or_else(|| StoreError::Failed(format!("{:.500}", printable(&error.to_string()))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_must_be_named() {
        assert!(!names_credentials(&AmazonS3Builder::new()));
        assert!(names_credentials(&AmazonS3Builder::new().with_access_key_id("id")));
    }
}
