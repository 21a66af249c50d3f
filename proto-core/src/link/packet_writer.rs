//! Numbers and seals the packets that a link sends.

use alloc::vec::Vec;

use super::{
    congestion::Demand,
    keys::{Key, Sealer},
    recovery::Sent,
    send_stream::Carried,
    way::Way,
};
use crate::{
    base::time::Instant,
    wire::packet::{DataHeader, LinkId, Packet},
};

/// To write a packet, call `begin`, append its frames, and call `seal`.
pub struct PacketWriter {
    /// What the peer calls the link.
    to: LinkId,
    sealer: Sealer,
    next_number: u64,
    pub bytes_sent: u64,
}

impl PacketWriter {
    pub fn new(now: Instant, to: LinkId, key: Key) -> Self {
        Self { to, sealer: Sealer::new(now, key), next_number: 0, bytes_sent: 0 }
    }

    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    /// Whether the key may seal no more packets.
    pub fn is_key_spent(&self) -> bool {
        self.sealer.is_spent(self.next_number)
    }

    /// Appends the header of the next packet.
    pub fn begin(&mut self, now: Instant, largest_acked: Option<u64>, out: &mut Vec<u8>) {
        let number = self.next_number;
        let generation = self.sealer.generation(now, number, largest_acked);
        Packet::Data(DataHeader { to: self.to, generation, number }).encode(out);
    }

    /// Encrypts the packet that runs from `start` to the end of `out`.
    pub fn seal(&mut self, now: Instant, out: &mut Vec<u8>, start: usize) -> Sent {
        let number = self.next_number;
        self.next_number += 1;
        self.sealer.seal(number, out, start);
        let size = out.len() - start;
        self.bytes_sent += size as u64;
        Sent {
            number,
            time: now,
            size,
            carried: Carried::default(),
            demand: Demand::Light,
            is_mtu_probe: false,
        }
    }
}

/// Datagrams that were written one after another, all of `segment_size` except perhaps the last.
#[derive(Clone, Copy)]
pub struct Batch {
    pub way: Way,
    pub segment_size: usize,
}
