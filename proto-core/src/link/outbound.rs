//! Messages on their way out: cut into frames, and kept until they are acknowledged.

use alloc::{collections::VecDeque, vec::Vec};
use core::ops::Range;

use super::{
    lane::Lane,
    send_stream::{MIN_FRAME, SendStream},
};
use crate::wire::{
    frame::{FragmentHeader, Stream},
    message::Encoded,
};

/// For how many control messages a link keeps room while it has none.
const IDLE_CONTROL_ROOM: usize = 4;

/// The bytes of the control and bulk streams that one packet carried.
#[derive(Default)]
pub struct Carried {
    control: Range<u64>,
    bulk: Range<u64>,
}

#[derive(Default)]
pub struct Outbound {
    control: SendStream,
    bulk: SendStream,
    unreliable: Unreliable,
    /// Unreliable and bulk data take turns to go first, so that neither starves.
    bulk_first: bool,
}

impl Outbound {
    pub fn push(&mut self, lane: Lane, message: Encoded) {
        match lane {
            Lane::Control => self.control.push(message),
            Lane::Bulk => self.bulk.push(message),
            Lane::Unreliable => self.unreliable.push(message),
        }
    }

    /// Bytes that have never been sent.
    pub fn backlog(&self, lane: Lane) -> usize {
        match lane {
            Lane::Control => self.control.backlog(),
            Lane::Bulk => self.bulk.backlog(),
            Lane::Unreliable => self.unreliable.backlog,
        }
    }

    /// Whether the peer has acknowledged every control message.
    pub fn is_control_acked(&self) -> bool {
        self.control.is_acked()
    }

    /// Whether there is anything that `write` would send.
    pub fn is_pending(&self) -> bool {
        self.unreliable.backlog > 0 || self.control.is_pending() || self.bulk.is_pending()
    }

    /// Appends frames to `out`, up to `limit` bytes in all.
    pub fn write(&mut self, out: &mut Vec<u8>, limit: usize) -> Carried {
        let control = self.control.write(Stream::Control, out, limit);
        self.bulk_first = !self.bulk_first;
        if !self.bulk_first {
            self.unreliable.write(out, limit);
        }
        let bulk = self.bulk.write(Stream::Bulk, out, limit);
        self.unreliable.write(out, limit);
        Carried { control, bulk }
    }

    pub fn on_acked(&mut self, carried: &Carried) {
        self.control.on_acked(carried.control.clone());
        // Joining brings a burst of control messages. An idle link need not keep room for another.
        self.control.shrink_if_acked(IDLE_CONTROL_ROOM);
        self.bulk.on_acked(carried.bulk.clone());
    }

    pub fn on_lost(&mut self, carried: &Carried) {
        self.control.on_lost(carried.control.clone());
        self.bulk.on_lost(carried.bulk.clone());
    }
}

/// Messages that are sent once.
#[derive(Default)]
struct Unreliable {
    messages: VecDeque<Encoded>,
    backlog: usize,
    /// The number of the first message.
    number: u64,
    /// How much of the first message has been sent.
    offset: usize,
}

impl Unreliable {
    fn push(&mut self, message: Encoded) {
        self.backlog += message.size();
        self.messages.push_back(message);
    }

    fn write(&mut self, out: &mut Vec<u8>, limit: usize) {
        while let Some(message) = self.messages.front()
            && out.len() + MIN_FRAME <= limit
        {
            let total = message.size();
            let offset = self.offset;
            let header = FragmentHeader { message: self.number, total, offset };
            let len = (total - offset).min(limit - out.len() - header.encoded_len());
            header.put(out, len);
            message.copy_to(offset..offset + len, out);
            self.backlog -= len;
            self.offset += len;
            if self.offset == total {
                self.messages.pop_front();
                self.number += 1;
                self.offset = 0;
            }
        }
    }
}
