//! Reads and writes OpenPGP armor, which may reach us indented, folded or surrounded by text.

use base64::{Engine, engine::general_purpose::STANDARD};
use pgp::{armor::BlockType, ser::Serialize};

use super::packets;
use crate::keys::KeyError;

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Checksum {
    Right,
    Absent,
    Wrong,
}

/// Whether `bytes` begin with the header of a public or a secret key packet.
pub fn is_binary_key(bytes: &[u8]) -> bool {
    matches!(bytes, [0x94..=0x96 | 0x98..=0x9A | 0xC5 | 0xC6, ..]) && str::from_utf8(bytes).is_err()
}

/// Whether `bytes` begin with the header of a signature packet.
fn is_binary_signature(bytes: &[u8]) -> bool {
    matches!(bytes, [0x88..=0x8A | 0xC2, ..])
}

/// The packets of all the blocks in `text`, and their worst checksum. A revocation certificate comes last, so that it
/// belongs to the key beside it, as in `gpg --import`.
pub fn unwrap(text: &str) -> Result<(Vec<u8>, Checksum), KeyError> {
    let mut blocks = Vec::new();
    for begin in ["-----BEGIN PGP PUBLIC KEY BLOCK-----", "-----BEGIN PGP PRIVATE KEY BLOCK-----"] {
        blocks.extend(text.split(begin).skip(1).map(unwrap_block));
    }
    if blocks.is_empty() {
        return Err(KeyError::instead_of_key(text, KeyError::NotGpg));
    }
    if blocks.len() == 1 {
        return blocks.remove(0);
    }
    let mut keys = Vec::new();
    let mut revocations = Vec::new();
    let mut worst = Checksum::Right;
    for block in blocks {
        let (bytes, checksum) = block?;
        // A packet that is cut short would take in the start of the next block, which may be secret.
        packets::split(&bytes).ok_or(KeyError::NotGpg)?;
        if is_binary_signature(&bytes) {
            revocations.extend(bytes);
        } else {
            keys.extend(bytes);
            worst = worst.max(checksum);
        }
    }
    keys.extend(revocations);
    Ok((keys, worst))
}

fn unwrap_block(block: &str) -> Result<(Vec<u8>, Checksum), KeyError> {
    let (body, _) = block.split_once("-----END PGP").ok_or(KeyError::NotGpg)?;
    let encoded: String = body.lines().filter(|line| !line.contains(':')).flat_map(str::split_whitespace).collect();
    let (encoded, stated) = match encoded.rsplit_once('=') {
        Some((encoded, stated)) if stated.len() == 4 => (encoded, Some(stated)),
        _ => (&*encoded, None),
    };
    let bytes = STANDARD.decode(encoded).map_err(|_| KeyError::NotGpg)?;
    let checksum = match stated {
        None => Checksum::Absent,
        Some(stated) if stated == STANDARD.encode(&crc24::hash_raw(&bytes).to_be_bytes()[1..]) => Checksum::Right,
        Some(_) => Checksum::Wrong,
    };
    Ok((bytes, checksum))
}

pub fn wrap(packets: &[u8]) -> Result<String, KeyError> {
    struct Packets<'a>(&'a [u8]);

    impl Serialize for Packets<'_> {
        fn to_writer<W: std::io::Write>(&self, writer: &mut W) -> pgp::errors::Result<()> {
            Ok(writer.write_all(self.0)?)
        }

        fn write_len(&self) -> usize {
            self.0.len()
        }
    }

    let mut text = Vec::new();
    pgp::armor::write(&Packets(packets), BlockType::PublicKey, &mut text, None, true).map_err(|_| KeyError::NotGpg)?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}
