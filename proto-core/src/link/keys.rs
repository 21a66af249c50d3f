//! Sealing and opening datagrams, and rotating the keys that do it.
//!
//! A packet's number is its nonce, and never repeats on a link.

use alloc::{boxed::Box, vec::Vec};
use core::time::Duration;

use tracing::debug;
use zeroize::Zeroizing;

use super::cipher::Cipher;
use crate::{
    base::time::Instant,
    wire::packet::{DATA_HEADER_LEN, DataHeader, TAG_LEN},
};

/// Half of what RFC 9001 allows one AES-GCM key.
const PACKETS_PER_KEY: u64 = 1 << 22;
/// Bounds how much past traffic a stolen key can read.
const KEY_LIFE: Duration = Duration::from_secs(120);

/// The key for one direction of a link.
pub struct Key {
    cipher: Cipher,
    /// How often the key has been rotated. It wraps.
    generation: u8,
}

impl Key {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self { cipher: Cipher::new(secret), generation: 0 }
    }

    /// The `REKEY` function of the Noise specification.
    fn next(&self) -> Self {
        let mut secret = Zeroizing::new([0; 32]);
        self.encrypt(u64::MAX, &[], &mut secret[..]);
        Self { generation: self.generation.wrapping_add(1), ..Self::new(&secret) }
    }

    fn encrypt(&self, number: u64, header: &[u8], text: &mut [u8]) -> [u8; TAG_LEN] {
        self.cipher.seal(nonce(number), header, text)
    }

    fn open<'a>(&self, number: u64, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        let (header, rest) = datagram.split_at_mut_checked(DATA_HEADER_LEN)?;
        let (text, tag) = rest.split_last_chunk_mut::<TAG_LEN>()?;
        let is_authentic = self.cipher.open(nonce(number), header, text, *tag);
        if is_authentic { Some(text) } else { None }
    }
}

fn nonce(number: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&number.to_be_bytes());
    nonce
}

/// Encrypts what we send, and decides when our key is rotated.
pub struct Sealer {
    key: Key,
    /// When the key came into use.
    used_since: Instant,
    /// The first packet that the key sealed.
    first_packet: u64,
}

impl Sealer {
    pub fn new(now: Instant, key: Key) -> Self {
        Self { key, used_since: now, first_packet: 0 }
    }

    /// The generation to seal packet `number` with.
    ///
    /// A worn key is replaced only once the peer has shown that it has it, so the peer is never
    /// more than one generation behind.
    pub fn generation(&mut self, now: Instant, number: u64, largest_acked: Option<u64>) -> u8 {
        let is_worn =
            number - self.first_packet >= PACKETS_PER_KEY || now - self.used_since >= KEY_LIFE;
        let peer_has_key = largest_acked >= Some(self.first_packet);
        if is_worn && peer_has_key {
            *self = Self { key: self.key.next(), used_since: now, first_packet: number };
            debug!(generation = self.key.generation, "rotated the sending key");
        }
        self.key.generation
    }

    /// Whether the key has reached its limit because the peer never acknowledged it.
    pub fn is_spent(&self, number: u64) -> bool {
        number - self.first_packet >= 2 * PACKETS_PER_KEY
    }

    /// Encrypts the packet that runs from `start` to the end of `out`, and appends its tag.
    pub fn seal(&self, number: u64, out: &mut Vec<u8>, start: usize) {
        let (header, text) = out[start..].split_at_mut(DATA_HEADER_LEN);
        let tag = self.key.encrypt(number, header, text);
        out.extend_from_slice(&tag);
    }
}

/// Decrypts what the peer sends, and follows its rotations.
pub struct Opener {
    key: Key,
    /// Kept for packets that were overtaken by the rotation.
    previous: Option<Box<Key>>,
}

impl Opener {
    pub fn new(key: Key) -> Self {
        Self { key, previous: None }
    }

    /// Decrypts in place and returns the frames. A datagram that fails changes nothing.
    pub fn open<'a>(&mut self, header: DataHeader, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        match header.generation.wrapping_sub(self.key.generation) {
            0 => self.key.open(header.number, datagram),
            // One generation behind.
            u8::MAX => self.previous.as_ref()?.open(header.number, datagram),
            1 => {
                let next = self.key.next();
                let frames = next.open(header.number, datagram)?;
                let previous = core::mem::replace(&mut self.key, next);
                self.previous = Some(Box::new(previous));
                Some(frames)
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::packet::{LinkId, Packet};

    fn packet(sealer: &mut Sealer, number: u64, acked: Option<u64>) -> (DataHeader, Vec<u8>) {
        let generation = sealer.generation(Instant::ZERO, number, acked);
        let header = DataHeader { to: LinkId(1), generation, number };
        let mut bytes = Packet::Data(header).to_vec();
        bytes.extend(b"frames");
        sealer.seal(number, &mut bytes, 0);
        (header, bytes)
    }

    #[test]
    fn a_worn_key_is_replaced_once_acknowledged_and_late_packets_still_open() {
        let mut sealer = Sealer::new(Instant::ZERO, Key::new(&[1; 32]));
        let mut opener = Opener::new(Key::new(&[1; 32]));
        let (old, mut late) = packet(&mut sealer, PACKETS_PER_KEY, None);
        let (new, mut early) = packet(&mut sealer, PACKETS_PER_KEY + 1, Some(0));
        assert_eq!((old.generation, new.generation), (0, 1));
        assert_eq!(Key::new(&[1; 32]).open(new.number, &mut early.clone()), None);
        assert_eq!(opener.open(new, &mut early), Some(&b"frames"[..]));
        assert_eq!(opener.open(old, &mut late), Some(&b"frames"[..]));
    }

    #[test]
    fn a_forged_rotation_is_not_followed() {
        let mut sealer = Sealer::new(Instant::ZERO, Key::new(&[1; 32]));
        let mut opener = Opener::new(Key::new(&[1; 32]));
        let (header, bytes) = packet(&mut sealer, 0, None);
        assert_eq!(opener.open(DataHeader { generation: 1, ..header }, &mut bytes.clone()), None);
        assert_eq!(opener.key.generation, 0);
    }
}
