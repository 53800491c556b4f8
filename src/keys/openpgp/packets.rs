//! Cuts an OpenPGP key into its packets, so that some can be left out and the rest stay byte for byte as they came.

use std::collections::{HashMap, HashSet};

use pgp::packet::{Packet, PacketHeader, PacketParser};
use pgp::types::Tag;

pub struct RawPacket<'a> {
    pub tag: Tag,
    /// The whole packet, with its header.
    pub bytes: &'a [u8],
    pub body: &'a [u8],
}

impl RawPacket<'_> {
    pub fn parse(&self) -> Option<Packet> {
        PacketParser::new(self.bytes).next()?.ok()
    }

    pub fn is_primary_key(&self) -> bool {
        matches!(self.tag, Tag::PublicKey | Tag::SecretKey)
    }
}

/// `None` if the bytes are not a row of whole packets of definite length, as those of a key are.
pub fn split(mut bytes: &[u8]) -> Option<Vec<RawPacket<'_>>> {
    let mut packets = Vec::new();
    while !bytes.is_empty() {
        let mut body = bytes;
        let header = PacketHeader::try_from_reader(&mut body).ok()?;
        let header_length = bytes.len() - body.len();
        let body_length = usize::try_from(header.packet_length().maybe_len()?).ok()?;
        let (packet, rest) = bytes.split_at_checked(header_length.checked_add(body_length)?)?;
        packets.push(RawPacket { tag: header.tag(), bytes: packet, body: &packet[header_length..] });
        bytes = rest;
    }
    Some(packets)
}

/// The first key of several that follow each other.
pub fn first_key(bytes: &[u8]) -> Option<&[u8]> {
    let packets = split(bytes)?;
    let mut primary_keys = packets.iter().enumerate().filter(|(_, packet)| packet.tag == Tag::PublicKey);
    let (second, _) = primary_keys.nth(1)?;
    let length: usize = packets[..second].iter().map(|packet| packet.bytes.len()).sum();
    bytes.get(..length)
}

/// Makes one public key of several exports of it, with each part and each signature once, as `gpg --import` does.
pub fn merge(exports: &[u8]) -> Option<Vec<u8>> {
    // Each is a key, a user id or a picture, with the signatures that follow it.
    let mut parts: Vec<(Tag, Vec<u8>)> = Vec::new();
    let mut positions = HashMap::new();
    let mut signatures = HashSet::new();
    let mut current = 0;
    for packet in split(exports)? {
        if packet.tag != Tag::Signature {
            current = *positions.entry((u8::from(packet.tag), packet.body)).or_insert(parts.len());
            if current == parts.len() {
                parts.push((packet.tag, packet.bytes.to_vec()));
            }
        } else if signatures.insert((current, packet.body)) {
            let (_, bytes) = parts.get_mut(current)?;
            bytes.extend_from_slice(packet.bytes);
        }
    }
    parts.sort_by_key(|(tag, _)| *tag == Tag::PublicSubkey);
    Some(parts.into_iter().flat_map(|(_, bytes)| bytes).collect())
}
