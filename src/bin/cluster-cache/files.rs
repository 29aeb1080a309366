//! Reading the files that settings name.

use std::path::Path;

pub(crate) use cluster_cache::internal::files::{admin_token, text};
use rustls::pki_types::{CertificateDer, pem::PemObject};

use crate::Result;

pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text(path)?.as_bytes()).collect();
    let found = found.ok().filter(|certificates| !certificates.is_empty());
    Ok(found.ok_or_else(|| format!("{}: the file holds no PEM certificate", path.display()))?)
}
