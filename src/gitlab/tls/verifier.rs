//! Trusts what the system's and the configured authorities have signed, and also a server certificate that is
//! itself among the configured ones.
//!
//! That is how a self-signed certificate from `openssl req -x509` is trusted. It calls itself an authority, may be
//! of version 1, and has no alternative name, and rustls refuses each of these. Being the very certificate, it
//! needs no check of its issuer or its name. The server must still prove that it has the key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use super::unsupported::name_cause;

#[derive(Debug)]
pub struct Verifier {
    configured: Vec<CertificateDer<'static>>,
    /// No chain may pass through one of these.
    rejected: Vec<CertificateDer<'static>>,
    by_authority: rustls_platform_verifier::Verifier,
    provider: Arc<CryptoProvider>,
}

pub fn public_key_of(certificate: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
    let certificate = Certificate::from_der(certificate).ok()?;
    let key = certificate.tbs_certificate().subject_public_key_info().to_der().ok()?;
    Some(key.into())
}

impl Verifier {
    pub fn new(
        mut configured: Vec<CertificateDer<'static>>,
        rejected: Vec<CertificateDer<'static>>,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self, &'static str> {
        configured.retain(|certificate| !rejected.contains(certificate));
        let by_authority =
            rustls_platform_verifier::Verifier::new_with_extra_roots(configured.clone(), provider.clone());
        let by_authority = by_authority.map_err(|_| {
            if configured.is_empty() {
                "the system has no CA certificates; install them, or give a CA"
            } else {
                "a certificate of the CA is damaged"
            }
        })?;
        Ok(Self { configured, rejected, by_authority, provider })
    }

    fn key_if_configured(&self, certificate: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
        self.configured.iter().find(|configured| *configured == certificate).and_then(public_key_of)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer,
        intermediates: &[CertificateDer],
        server_name: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.rejected.contains(end_entity) {
            return Err(CertificateError::Revoked.into());
        }
        let configured = self.configured.iter().find(|configured| *configured == end_entity);
        let Some(certificate) = configured.and_then(|der| Certificate::from_der(der).ok()) else {
            let mut chain = vec![end_entity.clone()];
            chain.extend(intermediates.iter().filter(|issuer| !self.rejected.contains(issuer)).cloned());
            let verdict =
                self.by_authority.verify_server_cert(end_entity, &chain[1..], server_name, ocsp_response, now);
            return verdict.map_err(|error| name_cause(error, &chain, &self.configured));
        };
        let validity = certificate.tbs_certificate().validity();
        if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            Err(CertificateError::NotValidYet.into())
        } else if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            Err(CertificateError::Expired.into())
        } else {
            Ok(ServerCertVerified::assertion())
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(key) = self.key_if_configured(certificate) else {
            return self.by_authority.verify_tls12_signature(message, certificate, signed);
        };
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        for (scheme, algorithms) in self.provider.signature_verification_algorithms.mapping {
            if *scheme != signed.scheme {
                continue;
            }
            if algorithms.iter().any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok())
            {
                return Ok(HandshakeSignatureValid::assertion());
            }
        }
        Err(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.key_if_configured(certificate) {
            Some(key) => verify_tls13_signature_with_raw_key(
                message,
                &key,
                signed,
                &self.provider.signature_verification_algorithms,
            ),
            None => self.by_authority.verify_tls13_signature(message, certificate, signed),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_authority.supported_verify_schemes()
    }
}
