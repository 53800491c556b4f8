//! A public key, once it has been read.

use jiff::Timestamp;

/// A public key, in the form to send to GitLab.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PublicKey {
    pub fingerprint: String,
    pub text: String,
    /// What an OpenPGP key says of itself.
    pub certificate: Option<Box<Certificate>>,
    /// Why an instance may refuse the key.
    pub weakness: Option<String>,
}

/// The parts of an OpenPGP key that can change while its fingerprint stays.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Certificate {
    pub expires_at: Option<Timestamp>,
    pub revoked: bool,
    /// Sorted, without the revoked ones.
    pub user_ids: Vec<String>,
    /// Sorted; each is a fingerprint with its expiry or revocation.
    pub subkeys: Vec<String>,
}

impl Certificate {
    pub fn emails(&self) -> Vec<String> {
        let address = |id: &String| {
            let address = id.rsplit_once('<').and_then(|(_, rest)| rest.split_once('>')).map_or(&**id, |(a, _)| a);
            (address.contains('@') && !address.contains(' ') && address.len() <= 254).then(|| address.to_owned())
        };
        let mut emails: Vec<String> = self.user_ids.iter().filter_map(address).collect();
        emails.sort();
        emails.dedup();
        emails
    }
}

impl PublicKey {
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.certificate.as_ref()?.expires_at
    }
}
