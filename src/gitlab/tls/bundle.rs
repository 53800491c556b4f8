//! Reads a PEM bundle of certificates to trust, and accounts for each block that it does not use.

use base64::{Engine, engine::general_purpose::STANDARD};
use rustls::pki_types::CertificateDer;
use x509_cert::der::asn1::{AnyRef, ObjectIdentifier};
use x509_cert::der::{self, Decode, Reader, SliceReader, Tag, Tagged};

const BEGIN: &str = "-----BEGIN ";
const SERVER_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");
const ANY_PURPOSE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.37.0");

#[derive(Default)]
pub struct Bundle {
    pub trusted: Vec<CertificateDer<'static>>,
    /// The certificates whose own settings forbid their use for servers.
    pub rejected: Vec<CertificateDer<'static>>,
    /// The first line of each block that is not trusted, and why, in words that follow "it".
    unused: Vec<(usize, &'static str)>,
}

impl Bundle {
    /// It is an error if a plain certificate is damaged, or if nothing can be trusted. No error quotes the text.
    pub fn read(pem: &str) -> Result<Self, String> {
        let mut bundle = Self::default();
        let mut lines = pem.lines().map(str::trim).zip(1..).peekable();
        while let Some((line, number)) = lines.next() {
            if line.starts_with('#') || !line.contains(BEGIN) {
                continue;
            }
            let Some(label) = line.strip_prefix(BEGIN).and_then(|rest| rest.strip_suffix("-----")) else {
                bundle.unused.push((number, "does not begin on a line of its own"));
                continue;
            };
            let mut body = String::new();
            while let Some((line, _)) = lines.next_if(|(line, _)| !line.starts_with("-----")) {
                body.extend(line.split_whitespace());
            }
            let end = format!("-----END {label}-----");
            let is_closed = lines.peek().is_some_and(|(line, _)| line.starts_with(&end));
            let bytes = if is_closed { STANDARD.decode(body).ok() } else { None };
            match (label, bytes) {
                ("CERTIFICATE", Some(bytes)) => bundle.trusted.push(bytes.into()),
                ("CERTIFICATE", None) => {
                    return Err(format!("the CA is not a PEM certificate: the block on line {number} is damaged"));
                }
                ("TRUSTED CERTIFICATE", bytes) => {
                    if let Err(cause) = bundle.add_with_settings(&bytes.unwrap_or_default()) {
                        bundle.unused.push((number, cause));
                    }
                }
                _ => bundle.unused.push((number, "is neither a CERTIFICATE nor a TRUSTED CERTIFICATE")),
            }
        }
        if bundle.trusted.is_empty() {
            return Err(match bundle.unused.first() {
                Some((line, cause)) => {
                    format!("the CA is not a PEM certificate to trust: the block on line {line} {cause}")
                }
                None => "the CA is not a PEM certificate (-----BEGIN CERTIFICATE-----)".into(),
            });
        }
        Ok(bundle)
    }

    /// `bytes` are a certificate, and after it the settings of `openssl x509 -addtrust` and `-addreject`, if any.
    fn add_with_settings(&mut self, bytes: &[u8]) -> Result<(), &'static str> {
        let (certificate, trust) = split_settings(bytes).map_err(|_| "is damaged")?;
        match trust {
            Trust::Servers => {
                self.trusted.push(certificate);
                Ok(())
            }
            Trust::OtherPurposes => Err("is trusted only for other purposes than servers"),
            Trust::Rejected => {
                self.rejected.push(certificate);
                Err("is marked as rejected for servers")
            }
        }
    }

    /// Tells of the blocks that are not used, in whole sentences.
    pub fn warning(&self) -> Option<String> {
        let ((line, cause), others) = self.unused.split_first()?;
        let mut warning = format!("The block on line {line} of the CA is not used, because it {cause}.");
        if !others.is_empty() {
            warning.push_str(&format!(" In all, {} blocks are not used.", self.unused.len()));
        }
        Some(warning)
    }
}

enum Trust {
    Servers,
    OtherPurposes,
    Rejected,
}

/// As in OpenSSL, a rejection comes first, and a list of trusted purposes rules out all others.
fn split_settings(bytes: &[u8]) -> der::Result<(CertificateDer<'static>, Trust)> {
    let mut reader = SliceReader::new(bytes)?;
    let certificate = CertificateDer::from(reader.tlv_bytes()?.to_vec());
    webpki::anchor_from_trusted_cert(&certificate).map_err(|_| der::ErrorKind::Failed)?;
    let settings = if reader.is_finished() { Vec::new() } else { Vec::<AnyRef>::decode(&mut reader)? };
    reader.finish()?;
    let mut trust = Trust::Servers;
    for setting in settings {
        let tag = setting.tag();
        let is_reject_list = tag.is_context_specific() && tag.number().value() == 0;
        if is_reject_list && lists_servers(setting)? {
            return Ok((certificate, Trust::Rejected));
        }
        if tag == Tag::Sequence && !lists_servers(setting)? {
            trust = Trust::OtherPurposes;
        }
    }
    Ok((certificate, trust))
}

fn lists_servers(purposes: AnyRef) -> der::Result<bool> {
    let mut reader = SliceReader::new(purposes.value())?;
    while !reader.is_finished() {
        if [SERVER_AUTH, ANY_PURPOSE].contains(&ObjectIdentifier::decode(&mut reader)?) {
            return Ok(true);
        }
    }
    Ok(false)
}
