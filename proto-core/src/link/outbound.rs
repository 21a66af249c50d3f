//! Messages on their way out: cut into frames, and kept until they are acknowledged.

use alloc::{collections::VecDeque, vec::Vec};

use super::{
    bulk_streams::BulkStreams,
    lane::Lane,
    repeats::{OpenPacket, RepeatPlan, Repeats},
    send_stream::{Carried, MIN_FRAME, Piece, SendStream},
};
use crate::{
    base::time::Instant,
    model::channel_rules::Priority,
    wire::{
        frame::{FragmentHeader, Stream},
        message::Encoded,
    },
};

/// For how many control messages a link keeps room while it has none.
const IDLE_CONTROL_ROOM: usize = 2;

#[derive(Default)]
pub struct Outbound {
    control: SendStream,
    pub bulk: BulkStreams,
    unreliable: Unreliable,
    repeats: Repeats,
    /// Unreliable and bulk data take turns to go first, so that neither starves.
    bulk_first: bool,
}

impl Outbound {
    pub fn push(&mut self, lane: Lane, message: Encoded) {
        match lane {
            Lane::Control => self.control.push(message),
            Lane::Bulk => self.bulk.push_shared(message),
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

    /// Gives back the room of the streams that a link uses without any channel.
    pub fn shrink_to_fit(&mut self) {
        self.control.shrink_if_acked(0);
        self.bulk.shrink_shared();
    }

    /// Whether the peer has acknowledged every control message.
    pub fn is_control_acked(&self) -> bool {
        self.control.is_acked()
    }

    /// Whether there is anything that `write` would send.
    pub fn is_pending(&self) -> bool {
        self.unreliable.backlog > 0
            || self.control.is_pending()
            || self.bulk.most_urgent().is_some()
    }

    /// Appends frames to `out`, up to `limit` bytes in all.
    pub fn write(
        &mut self,
        now: Instant,
        out: &mut Vec<u8>,
        limit: usize,
        plan: Option<RepeatPlan>,
    ) -> Carried {
        let mut carried = Carried::new();
        while let Some(piece) = self.control.write(Stream::Control, out, limit) {
            carried.push(piece);
        }
        self.bulk_first = !self.bulk_first;
        if !self.bulk_first {
            self.unreliable.write(out, limit);
        }
        self.bulk.write(out, limit, |piece| carried.push(piece));
        self.unreliable.write(out, limit);
        let packet = OpenPacket { out, limit, carried: &mut carried };
        self.repeats.add_to(now, packet, &self.bulk, plan);
        carried
    }

    pub fn on_acked(&mut self, carried: &Carried) {
        for &piece in carried {
            if piece.stream == Stream::Control {
                self.control.on_acked(piece.range());
                // Joining brings a burst of control messages. An idle link need not keep room for another.
                self.control.shrink_if_acked(IDLE_CONTROL_ROOM);
            } else {
                self.bulk.on_acked(piece);
            }
        }
    }

    pub fn on_lost(&mut self, carried: &Carried) {
        for piece in carried {
            match piece.stream {
                Stream::Control => self.control.on_lost(piece.range()),
                _ => self.bulk.on_lost(*piece),
            }
        }
    }

    /// Whether a packet carried data of bulk priority, and left nothing more urgent waiting.
    pub fn is_background(&self, carried: &Carried) -> bool {
        let is_bulk = |piece: &Piece| self.bulk.priority_of(piece.stream) == Priority::Bulk;
        carried.iter().any(is_bulk)
            && self.bulk.most_urgent().is_none_or(|waiting| waiting == Priority::Bulk)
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
