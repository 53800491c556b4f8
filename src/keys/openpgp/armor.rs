//! OpenPGP armor, which may reach us indented, folded or surrounded by text.

use base64::{Engine, engine::general_purpose::STANDARD};
use pgp::{armor::BlockType, ser::Serialize};

use crate::keys::KeyError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Right,
    Wrong,
    Absent,
}

/// Whether `bytes` begin with the header of a public or a secret key packet.
pub fn is_binary_key(bytes: &[u8]) -> bool {
    matches!(bytes, [0x94..=0x96 | 0x98..=0x9A | 0xC5 | 0xC6, ..]) && str::from_utf8(bytes).is_err()
}

/// The packets of the one key in `text`. A revocation certificate beside it belongs to it, as in `gpg --import`.
pub fn unwrap(text: &str) -> Result<(Vec<u8>, Checksum), KeyError> {
    let blocks = ["PUBLIC", "PRIVATE"]
        .into_iter()
        .flat_map(|which| text.split(&format!("-----BEGIN PGP {which} KEY BLOCK-----")).skip(1).collect::<Vec<_>>());
    let mut blocks: Vec<_> = blocks.map(unwrap_block).collect();
    let is_signature = |bytes: &[u8]| matches!(bytes, [0x88..=0x8A | 0xC2, ..]);
    let revocations: Vec<_> = match blocks.len() {
        0 => return Err(KeyError::instead_of_key(text, KeyError::NotGpg)),
        1 => Vec::new(),
        _ => blocks.extract_if(.., |block| block.as_ref().is_ok_and(|(bytes, _)| is_signature(bytes))).collect(),
    };
    let (mut bytes, checksum) = blocks.pop().filter(|_| blocks.is_empty()).ok_or(KeyError::Several)??;
    bytes.extend(revocations.into_iter().flatten().flat_map(|(bytes, _)| bytes));
    Ok((bytes, checksum))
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
