//! Puts TLS errors into plain words, with the fix.

use std::error::Error as StdError;

use rustls::{AlertDescription as Alert, CertificateError as Invalid};

use super::unsupported::Unsupported;
use crate::api::Failure;
use crate::gitlab::Error;

const TRUST_IT: &str = "Give the certificate of its authority, or the server's own, as the CA: in caSecretRef, caConfigMapRef or --ca-file.";
const TRUST_ITSELF: &str =
    "Give this very certificate as the CA, in caSecretRef, caConfigMapRef or --ca-file, or issue a new one.";
const TRUST_SERVER: &str = "The chain may be sound. Giving the server's own certificate as the CA works, in caSecretRef, caConfigMapRef or --ca-file; give the next one too before it is renewed.";
const IDENTIFY: &str = "Give a client certificate that the server trusts, in clientCertSecretRef or --client-cert-file. Some servers refuse X.509 version 1 certificates.";
const IDENTIFY_OR_UPGRADE: &str = "If it wants a client certificate, give one in clientCertSecretRef or --client-cert-file. Otherwise it may need TLS 1.3, or a certificate with an ordinary RSA, P-256 or P-384 key.";

/// `None` unless TLS is the cause of `error`.
pub fn explain(error: &(dyn StdError + 'static)) -> Option<Error> {
    // An I/O error skips the error that it wraps when asked for its source.
    let causes = std::iter::successors(Some(error), |&error| match error.downcast_ref::<std::io::Error>() {
        Some(io) => io.get_ref().map(|inner| inner as &(dyn StdError + 'static)),
        None => error.source(),
    });
    let cause = causes.filter_map(|cause| cause.downcast_ref()).next()?;
    if let rustls::Error::InvalidCertificate(Invalid::Other(other)) = cause
        && let Some(what) = other.0.downcast_ref::<Unsupported>()
    {
        let words = format!("the server's certificate chain has {what}, which this program cannot check");
        return Some(Error { advice: Some(TRUST_SERVER), ..Error::new(Failure::Unavailable, words) });
    }
    let (words, advice) = match cause {
        rustls::Error::InvalidCertificate(invalid) => of_certificate(invalid),
        rustls::Error::AlertReceived(Alert::CertificateRequired) => {
            ("the server demands a client certificate", IDENTIFY)
        }
        rustls::Error::AlertReceived(Alert::HandshakeFailure) => {
            ("the server ended the TLS handshake", IDENTIFY_OR_UPGRADE)
        }
        rustls::Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnknownCA
            | Alert::CertificateUnknown
            | Alert::CertificateExpired
            | Alert::CertificateRevoked
            | Alert::UnsupportedCertificate
            | Alert::AccessDenied
            | Alert::DecryptError,
        ) => ("the server refused the client certificate", IDENTIFY),
        rustls::Error::AlertReceived(Alert::ProtocolVersion) | rustls::Error::PeerIncompatible(_) => {
            ("the server offers no version or cipher of TLS that is still safe", "Enable TLS 1.2 or 1.3 on the server.")
        }
        rustls::Error::InvalidMessage(_) => {
            ("the server does not speak TLS on this port", "Correct the port or the scheme of the URL.")
        }
        // Others can come in the middle of a request, which may then have been carried out.
        _ => return None,
    };
    Some(Error { advice: Some(advice), ..Error::new(Failure::Unavailable, words) })
}

/// The words, and the advice.
fn of_certificate(invalid: &Invalid) -> (&'static str, &'static str) {
    let detail = match invalid {
        Invalid::Other(other) => other.0.downcast_ref::<webpki::Error>(),
        _ => None,
    };
    match (invalid, detail) {
        (Invalid::UnknownIssuer, _) => {
            ("the server's certificate is not signed by a trusted authority (UnknownIssuer)", TRUST_IT)
        }
        (Invalid::BadSignature, _) => {
            ("the server's certificate or its handshake has a signature that does not verify", TRUST_IT)
        }
        (Invalid::Expired | Invalid::ExpiredContext { .. }, _) => {
            ("the server's certificate, or one in its chain, has expired", "Renew it.")
        }
        (Invalid::NotValidYet | Invalid::NotValidYetContext { .. }, _) => {
            ("the server's certificate is not valid yet", "Check the clocks of both machines.")
        }
        (Invalid::NotValidForName | Invalid::NotValidForNameContext { .. }, _) => (
            "the server's certificate does not have the URL's host among its alternative names",
            "Use a name that it has, or issue one with this host in subjectAltName; the common name does not count.",
        ),
        (Invalid::Revoked, _) => (
            "the server's certificate is marked as rejected in the CA",
            "Issue a new one, or take that block out of the CA.",
        ),
        (_, Some(webpki::Error::NameConstraintViolation)) => (
            "the server's certificate has a name that its authority's nameConstraints do not allow",
            "Issue one with only the allowed names, or from another authority.",
        ),
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            ("the server's certificate is self-signed or an authority's, and is not trusted", TRUST_ITSELF)
        }
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            ("the server's certificate is of X.509 version 1, and is not trusted", TRUST_ITSELF)
        }
        _ => (
            "the server's certificate is damaged, too weak, or not meant for a server",
            "Issue a new one, with RSA of at least 2048 bits or ECDSA.",
        ),
    }
}
