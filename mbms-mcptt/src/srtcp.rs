//! SRTCP with AEAD_AES_128_GCM and a four-octet MKI (RFC 7714 9, TS 33.180 9.4.6).

use std::collections::HashMap;
use std::fmt;

use aes::Aes128;
use aes::cipher::{Array, BlockCipherEncrypt, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Deserializer, Serialize};

/// What protection adds to a packet: the tag, the index and the MKI.
pub const OVERHEAD: usize = TAG_LEN + 4 + 4;
/// The number of indices that a key has.
pub const INDICES: u32 = 1 << 31;

const TAG_LEN: usize = 16;
/// The part of a packet that stays in clear, and ends with the SSRC.
const HEADER_LEN: usize = 8;
const ENCRYPTED: u32 = 1 << 31;
/// RFC 3711 4.3.2.
const LABEL_KEY: u8 = 3;
const LABEL_SALT: u8 = 5;

/// The SRTP master key and salt that were derived from an MSCCK or a MuSiK. All are hex in JSON.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MasterKey {
    /// The MSCCK-ID or MuSiK-ID, which is sent as the MKI.
    #[serde(serialize_with = "hex::serialize", deserialize_with = "octets")]
    pub id: [u8; 4],
    #[serde(serialize_with = "hex::serialize", deserialize_with = "octets")]
    master_key: [u8; 16],
    #[serde(serialize_with = "hex::serialize", deserialize_with = "octets")]
    master_salt: [u8; 12],
}

/// The error does not repeat the value.
fn octets<'de, D: Deserializer<'de>, const N: usize>(input: D) -> Result<[u8; N], D::Error> {
    let mut octets = [0; N];
    let text = String::deserialize(input).unwrap_or_default();
    hex::decode_to_slice(text.trim(), &mut octets)
        .map_err(|_| serde::de::Error::custom(format_args!("must be {} hex digits", 2 * N)))?;
    Ok(octets)
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MasterKey({})", hex::encode(self.id))
    }
}

impl MasterKey {
    /// A key of these parts.
    pub fn new(id: [u8; 4], master_key: [u8; 16], master_salt: [u8; 12]) -> Self {
        Self {
            id,
            master_key,
            master_salt,
        }
    }

    /// Names the secret, whatever its id, and does not give it away.
    pub fn fingerprint(&self) -> String {
        let secret = [&self.master_key[..], &self.master_salt].concat();
        hex::encode(&ring::digest::digest(&ring::digest::SHA256, &secret).as_ref()[..16])
    }

    /// The first block of the AES-CM key stream, at a derivation rate of 0 (RFC 3711 4.3.1).
    fn derive(&self, label: u8) -> [u8; 16] {
        let mut block = [0; 16];
        block[..12].copy_from_slice(&self.master_salt);
        block[7] ^= label;
        let mut block = Array::from(block);
        Aes128::new(&Array::from(self.master_key)).encrypt_block(&mut block);
        block.into()
    }
}

/// The session key and salt of one [`MasterKey`].
pub struct Session {
    mki: [u8; 4],
    key: LessSafeKey,
    salt: [u8; 16],
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Session({})", hex::encode(self.mki))
    }
}

impl Session {
    /// Derives them.
    pub fn new(master: &MasterKey) -> Self {
        let key = UnboundKey::new(&AES_128_GCM, &master.derive(LABEL_KEY));
        Self {
            mki: master.id,
            key: LessSafeKey::new(key.expect("AES-128 takes 16 octets")),
            salt: master.derive(LABEL_SALT),
        }
    }

    /// Encrypts a packet. `None` if it has no header, or `index` is not below [`INDICES`].
    /// The caller must never give one key the same index twice.
    pub fn protect(&self, packet: &[u8], index: u32) -> Option<Vec<u8>> {
        let (header, plain) = packet.split_first_chunk().filter(|_| index < INDICES)?;
        let word = (ENCRYPTED | index).to_be_bytes();
        let mut sealed = plain.to_vec();
        let associated = Aad::from([&header[..], &word].concat());
        let nonce = self.nonce(header, index);
        (self
            .key
            .seal_in_place_append_tag(nonce, associated, &mut sealed))
        .ok()?;
        Some([&header[..], &sealed, &word, &self.mki].concat())
    }

    /// `packet` ends with its tag, and `word` is the E flag with the index.
    fn open(&self, packet: &[u8], word: u32) -> Option<Vec<u8>> {
        let clear_len = match word & ENCRYPTED {
            0 => packet.len().checked_sub(TAG_LEN)?,
            _ => HEADER_LEN,
        };
        let (clear, sealed) = packet.split_at_checked(clear_len)?;
        let nonce = self.nonce(clear.first_chunk()?, word & !ENCRYPTED);
        let associated = Aad::from([clear, &word.to_be_bytes()].concat());
        let mut sealed = sealed.to_vec();
        let plain = self.key.open_in_place(nonce, associated, &mut sealed);
        Some([clear, plain.ok()?].concat())
    }

    /// RFC 7714 9.1.
    fn nonce(&self, header: &[u8; HEADER_LEN], index: u32) -> Nonce {
        let mut nonce = [0; 12];
        nonce[2..6].copy_from_slice(&header[4..]);
        nonce[8..].copy_from_slice(&index.to_be_bytes());
        Nonce::assume_unique_for_key(std::array::from_fn(|at| nonce[at] ^ self.salt[at]))
    }
}

/// Why a protected packet is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    /// It does not end with the MKI of a key. It may not be protected at all.
    #[error("the packet names no known key")]
    UnknownKey,
    /// Its tag is wrong.
    #[error("the packet is not authentic")]
    NotAuthentic,
    /// Its index has been seen, or is too old to tell.
    #[error("the packet is a replay")]
    Replayed,
}

/// The receiving side: keys by their MKI, and which indices have been seen.
#[derive(Debug, Default)]
pub struct Keyring {
    sessions: Vec<Session>,
    /// By MKI and SSRC: the highest index, and a bit for it and each of those before it.
    seen: HashMap<([u8; 4], [u8; 4]), (u32, u128)>,
}

impl Keyring {
    /// A ring of these keys.
    pub fn new<'a>(keys: impl IntoIterator<Item = &'a MasterKey>) -> Self {
        Self {
            sessions: keys.into_iter().map(Session::new).collect(),
            seen: HashMap::new(),
        }
    }

    /// Checks and decrypts a packet.
    pub fn unprotect(&mut self, packet: &[u8]) -> Result<Vec<u8>, Refused> {
        let (rest, mki) = packet.split_last_chunk().ok_or(Refused::UnknownKey)?;
        let session = self.sessions.iter().find(|session| session.mki == *mki);
        let session = session.ok_or(Refused::UnknownKey)?;
        let (rest, word) = rest.split_last_chunk().ok_or(Refused::NotAuthentic)?;
        let word = u32::from_be_bytes(*word);
        let plain = session.open(rest, word).ok_or(Refused::NotAuthentic)?;

        let (ssrc, index) = (std::array::from_fn(|at| plain[4 + at]), word & !ENCRYPTED);
        let (highest, bits) = self.seen.entry((*mki, ssrc)).or_insert((index, 0));
        if index > *highest {
            (*highest, *bits) = (index, bits.unbounded_shl(index - *highest));
        }
        let bit = 1_u128.unbounded_shl(*highest - index);
        if bit & !*bits == 0 {
            return Err(Refused::Replayed);
        }
        *bits |= bit;
        Ok(plain)
    }
}
