//! Names what a sound chain may have that rustls refuses because it cannot check it. This only explains a refusal, and
//! never lifts one.

use rustls::pki_types::CertificateDer;
use rustls::{CertificateError, Error, OtherError};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::{NameConstraints, name::GeneralName};

const NAME_CONSTRAINTS: &str = "2.5.29.30";
/// The extensions that rustls checks, and so allows to be critical.
const CHECKED: [&str; 6] = ["2.5.29.15", "2.5.29.17", "2.5.29.19", NAME_CONSTRAINTS, "2.5.29.31", "2.5.29.37"];

/// Such as "a critical policyConstraints extension".
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unsupported(String);

/// `error`, or one that names its cause. `sent` is the server's chain.
pub fn name_cause(error: Error, sent: &[CertificateDer], configured: &[CertificateDer]) -> Error {
    let Error::InvalidCertificate(CertificateError::Other(other)) = &error else { return error };
    let cause = match other.0.downcast_ref() {
        Some(webpki::Error::UnsupportedCriticalExtension) => extensions(sent).iter().find_map(unchecked_critical),
        // The name constraints of a root count too, while its other extensions do not.
        Some(webpki::Error::NameConstraintViolation) => {
            extensions(&[sent, configured].concat()).iter().find_map(directory_constraint)
        }
        _ => None,
    };
    match cause {
        Some(cause) => CertificateError::Other(OtherError(std::sync::Arc::new(Unsupported(cause)))).into(),
        None => error,
    }
}

fn extensions(chain: &[CertificateDer]) -> Vec<Extension> {
    let mut all = Vec::new();
    for der in chain {
        if let Ok(certificate) = Certificate::from_der(der)
            && let Some(extensions) = certificate.tbs_certificate().extensions()
        {
            all.extend_from_slice(extensions);
        }
    }
    all
}

fn unchecked_critical(extension: &Extension) -> Option<String> {
    let id = extension.extn_id.to_string();
    if !extension.critical || CHECKED.contains(&id.as_str()) {
        return None;
    }
    let name = match id.as_str() {
        "2.5.29.32" => "certificatePolicies",
        "2.5.29.33" => "policyMappings",
        "2.5.29.36" => "policyConstraints",
        "2.5.29.54" => "inhibitAnyPolicy",
        other => other,
    };
    Some(format!("a critical {name} extension"))
}

fn directory_constraint(extension: &Extension) -> Option<String> {
    if extension.extn_id.to_string() != NAME_CONSTRAINTS {
        return None;
    }
    let constraints = NameConstraints::from_der(extension.extn_value.as_bytes()).ok()?;
    let mut subtrees = constraints.permitted_subtrees.iter().chain(&constraints.excluded_subtrees).flatten();
    let has_one = subtrees.any(|subtree| matches!(subtree.base, GeneralName::DirectoryName(_)));
    has_one.then(|| "a nameConstraints extension with a directory name".into())
}
