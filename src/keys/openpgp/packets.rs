//! Cuts an OpenPGP key into its packets, so that some can be left out and the rest stay byte for byte as they came.

use pgp::packet::{Packet, PacketHeader, PacketParser};
use pgp::types::Tag;

pub struct RawPacket<'a> {
    pub tag: Tag,
    /// With its header.
    pub bytes: &'a [u8],
    pub body: &'a [u8],
}

impl RawPacket<'_> {
    pub fn parse(&self) -> Option<Packet> {
        PacketParser::new(self.bytes).next()?.ok()
    }
}

/// `None` if the bytes are not a row of whole packets of definite length, as those of a key are.
pub fn split(mut bytes: &[u8]) -> Option<Vec<RawPacket<'_>>> {
    let mut packets = Vec::new();
    while !bytes.is_empty() {
        let mut body = bytes;
        let header = PacketHeader::try_from_reader(&mut body).ok()?;
        let length = (bytes.len() - body.len()).checked_add(header.packet_length().maybe_len()?.try_into().ok()?)?;
        let (packet, rest) = bytes.split_at_checked(length)?;
        packets.push(RawPacket { tag: header.tag(), bytes: packet, body: &packet[bytes.len() - body.len()..] });
        bytes = rest;
    }
    Some(packets)
}

/// The first key of several that follow each other.
pub fn first_key(bytes: &[u8]) -> Option<&[u8]> {
    let packets = split(bytes)?;
    let second = packets.iter().enumerate().filter(|(_, packet)| packet.tag == Tag::PublicKey).nth(1)?.0;
    bytes.get(..packets[..second].iter().map(|packet| packet.bytes.len()).sum())
}
