//! Sorts the packets of a key into its parts. The library's own reader drops what it does not expect, such as a
//! revocation at the end or a subkey on a curve that it lacks.

use pgp::packet::{self, Packet, PacketTrait, Signature, SignatureType, UserId};
use pgp::types::{KeyDetails, Tag};

use super::packets::{self, RawPacket};
use super::subkey::Subkey;
use crate::keys::unread::UnreadForm;
use crate::keys::{KeyError, Origin};

pub struct Components {
    pub primary: packet::PublicKey,
    pub direct_signatures: Vec<Signature>,
    pub revocations: Vec<Signature>,
    pub users: Vec<Signed<UserId>>,
    pub subkeys: Vec<Signed<Subkey>>,
    /// The packets as they came, less any secret.
    pub public_bytes: Vec<u8>,
}

pub struct Signed<T> {
    pub part: T,
    pub signatures: Vec<Signature>,
}

impl Components {
    /// Several exports of one key, such as its public and its private block, are that one key.
    pub fn parse(bytes: &[u8], origin: Origin) -> Result<Self, KeyError> {
        let mut packets = packets::split(bytes).ok_or(KeyError::NotGpg)?;
        let is_secret = packets.iter().any(|packet| matches!(packet.tag, Tag::SecretKey | Tag::SecretSubkey));
        if is_secret && origin == Origin::Inline {
            return Err(KeyError::Private);
        }
        packets.retain(|packet| !matches!(packet.tag, Tag::Marker | Tag::Trust | Tag::Padding));
        let exports: Vec<&[RawPacket]> = packets.chunk_by(|_, next| !next.is_primary_key()).collect();
        let (first, others) = exports.split_first().ok_or(KeyError::NotGpg)?;
        let mut key = Self::of_one_export(first)?;
        if others.is_empty() {
            if !is_secret {
                key.public_bytes = bytes.to_vec();
            }
            return Ok(key);
        }
        for export in others {
            if !Self::begin(&export[0]).is_ok_and(|other| other.primary.fingerprint() == key.primary.fingerprint()) {
                return Err(KeyError::Several);
            }
            key.public_bytes.extend(Self::of_one_export(export)?.public_bytes);
        }
        let merged = packets::merge(&key.public_bytes).ok_or(KeyError::NotGpg)?;
        Self::of_one_export(&packets::split(&merged).ok_or(KeyError::NotGpg)?)
    }

    fn of_one_export(packets: &[RawPacket]) -> Result<Self, KeyError> {
        let (first, rest) = packets.split_first().ok_or(KeyError::NotGpg)?;
        let mut key = Self::begin(first)?;
        let mut last_part = Tag::PublicKey;
        for packet in rest {
            key.push(packet, last_part)?;
            if packet.tag != Tag::Signature {
                last_part = packet.tag;
            }
        }
        Ok(key)
    }

    fn begin(first: &RawPacket) -> Result<Self, KeyError> {
        if !first.is_primary_key() {
            return Err(KeyError::NotGpg);
        }
        let primary = match (first.parse(), first.body.first()) {
            (_, Some(5)) => return Err(KeyError::Version5),
            (Some(Packet::PublicKey(key)), _) => key,
            (Some(Packet::SecretKey(key)), _) => key.public_key().clone(),
            (_, Some(2 | 3)) => return Err(KeyError::Version3),
            _ => return Err(unreadable(first)),
        };
        let mut public_bytes = Vec::new();
        primary.to_writer_with_header(&mut public_bytes).map_err(|_| KeyError::NotGpg)?;
        Ok(Self {
            primary,
            direct_signatures: Vec::new(),
            revocations: Vec::new(),
            users: Vec::new(),
            subkeys: Vec::new(),
            public_bytes,
        })
    }

    fn push(&mut self, packet: &RawPacket, last_part: Tag) -> Result<(), KeyError> {
        match packet.tag {
            Tag::PublicSubkey | Tag::SecretSubkey => {
                let subkey = Subkey::read(packet).ok_or_else(|| unreadable(packet))?;
                self.public_bytes.extend(subkey.to_packet().ok_or(KeyError::NotGpg)?);
                self.subkeys.push(Signed { part: subkey, signatures: Vec::new() });
                return Ok(());
            }
            Tag::Signature | Tag::UserId | Tag::UserAttribute => match packet.parse().ok_or(KeyError::NotGpg)? {
                Packet::Signature(signature) => self.attach_signature(signature, last_part),
                Packet::UserId(id) => self.users.push(Signed { part: id, signatures: Vec::new() }),
                _ => {}
            },
            // This refuses compressed packets too, so none is ever unpacked.
            _ => return Err(KeyError::NotGpg),
        }
        self.public_bytes.extend_from_slice(packet.bytes);
        Ok(())
    }

    fn attach_signature(&mut self, signature: Signature, last_part: Tag) {
        let list = match (signature.typ(), last_part) {
            (Some(SignatureType::KeyRevocation), _) => Some(&mut self.revocations),
            (Some(SignatureType::Key), _) => Some(&mut self.direct_signatures),
            (Some(SignatureType::SubkeyBinding | SignatureType::SubkeyRevocation), _) => {
                self.subkeys.last_mut().map(|subkey| &mut subkey.signatures)
            }
            (_, Tag::UserId) if signature.is_certification() => self.users.last_mut().map(|user| &mut user.signatures),
            _ => None,
        };
        if let Some(list) = list {
            list.push(signature);
        }
    }
}

fn unreadable(key: &RawPacket) -> KeyError {
    match key.tag {
        Tag::SecretKey | Tag::SecretSubkey => KeyError::Unread(UnreadForm::GpgPrivate),
        _ => KeyError::NotGpg,
    }
}
