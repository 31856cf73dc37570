//! The server's certificate, its own or the operator's, and the address under which agents reach it.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use coffer_common::store::{fingerprint, tls_provider};
use coffer_config::server::ServerConfig;
use coffer_config::text::Text;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};
use tokio_rustls::TlsAcceptor;

use crate::storage::Storage;

/// The certificate and its key in one file, so that they can never be of different pairs.
const OWN: &str = "tls.pem";

pub(crate) struct Certificate {
    pub acceptor: TlsAcceptor,
    /// Only for one that the server made. An operator's is renewed, so pinning it would break.
    fingerprint: Option<String>,
}

impl Certificate {
    /// `None` where the server speaks plain HTTP.
    pub(crate) async fn load(config: &ServerConfig, storage: &Storage) -> Result<Option<Self>> {
        if let (Some(chain), Some(key)) = (&config.tls_cert, &config.tls_key) {
            let read = |path: &Path| anyhow::Ok(Text::read(path)?.as_str()?.to_owned());
            let (acceptor, _) = parse(read(chain)?.as_bytes(), read(key)?.as_bytes())
                .with_context(|| format!("cannot use {} with {}", chain.display(), key.display()))?;
            return Ok(Some(Self { acceptor, fingerprint: None }));
        }
        if config.plain_http || config.listen.ip().is_loopback() {
            return Ok(None);
        }
        let local = storage.local();
        if local.stat(OWN).await?.is_none() {
            let names = [host_name(), "localhost".to_owned()].into_iter().filter(|name| name.is_ascii());
            let made = rcgen::generate_simple_self_signed(names.collect::<Vec<_>>())?;
            local.create(OWN, (made.cert.pem() + &made.signing_key.serialize_pem()).into()).await?;
        }
        let pem = local.read(OWN).await?.unwrap_or_default();
        let (acceptor, fingerprint) =
            parse(&pem, &pem).with_context(|| format!("cannot use {OWN} in the data directory"))?;
        Ok(Some(Self { acceptor, fingerprint: Some(fingerprint) }))
    }
}

fn parse(chain: &[u8], key: &[u8]) -> Result<(TlsAcceptor, String)> {
    let chain = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>()?;
    let leaf = hex::encode(fingerprint(chain.first().context("there is no certificate in PEM form")?));
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| anyhow!("there is no unencrypted private key in PEM form"))?;
    let config =
        rustls::ServerConfig::builder_with_provider(tls_provider()).with_safe_default_protocol_versions()?;
    Ok((Arc::new(config.with_no_client_auth().with_single_cert(chain, key)?).into(), leaf))
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Where agents reach the server.
#[derive(Serialize, Deserialize)]
pub(crate) struct Endpoint {
    url: String,
    fingerprint: Option<String>,
}

impl Endpoint {
    pub(crate) fn new(config: &ServerConfig, bound: SocketAddr, certificate: Option<&Certificate>) -> Self {
        let scheme = if certificate.is_some() { "https" } else { "http" };
        let url = match &config.public_url {
            Some(url) => url.trim_end_matches('/').to_owned(),
            None if bound.ip().is_unspecified() => format!("{scheme}://{}:{}", host_name(), bound.port()),
            None => format!("{scheme}://{bound}"),
        };
        Self { url, fingerprint: certificate.and_then(|certificate| certificate.fingerprint.clone()) }
    }

    pub(crate) fn address(&self, user: &str, repository: &str) -> String {
        let pin = self.fingerprint.as_ref().map(|pin| format!("#sha256={pin}")).unwrap_or_default();
        format!("{}/{repository}{pin}", self.url.replacen("://", &format!("://{user}@"), 1))
    }

    pub(crate) fn page(&self) -> String {
        format!("{}/", self.url)
    }
}
