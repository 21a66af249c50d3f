//! Leaving out of a small bundle what the far end of its stream can work out.
//!
//! A bundle that follows the one before it on a numbered stream has the same channel and origin, the
//! next numbers, and that one's hash. The hash of its body follows from the body. That is about half
//! of a game's message.
//!
//! Invariant: both ends see every message of the stream in order, and keep the same [`LastBundle`]. So
//! the receiver rebuilds exactly what the sender had, whatever either's channels make of it, and a
//! signature that was good stays good.

use bytes::Bytes;

use crate::{
    base::{
        arena::{Arena, SMALL},
        hash::Hash,
        identity::Signature,
        ids::ChannelId,
    },
    wire::{
        broadcast::BroadcastMessage,
        bundle::{Content, Header, Origin, SignedHeader, body_hash},
        codec::{Reader, Scratch, Writer, wire_struct},
        message::{Encoded, Envelope, Part},
        violation::Violation,
    },
};

/// The first byte of a short bundle. No [`Envelope`] has this tag.
const TAG: u8 = 6;
/// A larger body would save too little to pay for being hashed twice.
const MAX_BODY: usize = 1024;

wire_struct! {
    /// What follows the tag, before the body.
    ShortHeader {
        hops: u8,
        count: usize,
        /// A private channel goes by a tag and not by its id, so a link cannot work out its hashes.
        previous: Option<Hash>,
        signature: Signature,
    }
}

/// What the next bundle is expected to say.
#[derive(Clone, Copy)]
struct Expected {
    channel: ChannelId,
    origin: Origin,
    index: u64,
    first: u64,
    previous: Hash,
}

/// What both ends remember of the last small bundle on one stream.
#[derive(Default)]
pub struct LastBundle {
    next: Option<Expected>,
}

/// The fields of a small bundle of whole messages.
struct SmallBundle {
    channel: ChannelId,
    hops: u8,
    count: usize,
    signed: SignedHeader,
}

impl SmallBundle {
    fn of(envelope: Envelope, body_len: usize) -> Option<Self> {
        let Envelope::Channel { channel, part: Part::Relay { message } } = envelope else {
            return None;
        };
        let BroadcastMessage::Bundle { hops, header: signed } = message else { return None };
        let Content::Whole { count } = signed.header.content else { return None };
        if body_len > MAX_BODY || !signed.header.is_sound() {
            return None;
        }
        Some(Self { channel, hops, count, signed })
    }
}

impl LastBundle {
    fn remember(&mut self, channel: ChannelId, header: &Header) {
        self.next = Some(Expected {
            channel,
            origin: header.origin,
            index: header.index + 1,
            first: header.untouched(),
            previous: header.hash(channel),
        });
    }

    /// The short form of a message that is to be sent, if it has one, or else the message itself.
    pub fn shorten(&mut self, message: Encoded) -> Encoded {
        let envelope = Reader(&message.head).last().ok();
        let bundle = envelope.and_then(|envelope| SmallBundle::of(envelope, message.body.len()));
        let Some(SmallBundle { channel, hops, count, signed }) = bundle else { return message };
        let SignedHeader { header, signature } = signed;
        let expected = self.next.filter(|next| {
            (next.channel, next.origin, next.index, next.first)
                == (channel, header.origin, header.index, header.first)
        });
        self.remember(channel, &header);
        let Some(expected) = expected else { return message };

        let previous =
            if header.previous == expected.previous { None } else { Some(header.previous) };
        let mut head = Scratch::new();
        head.put(&TAG).put(&ShortHeader { hops, count, previous, signature });
        Encoded { head, body: message.body }
    }

    /// The full form of a message that has arrived.
    pub fn restore(&mut self, message: Bytes, arena: &mut Arena) -> Result<Bytes, Violation> {
        let Some(fields) = message.strip_prefix(&[TAG]) else {
            let mut reader = Reader(&message);
            if let Ok(envelope) = reader.get()
                && let Some(bundle) = SmallBundle::of(envelope, reader.0.len())
            {
                self.remember(bundle.channel, &bundle.signed.header);
            }
            return Ok(message);
        };
        let mut reader = Reader(fields);
        let ShortHeader { hops, count, previous, signature } =
            reader.get().map_err(|_| Violation::Malformed)?;
        let body = reader.0;
        let Some(next) = self.next.filter(|_| body.len() <= MAX_BODY) else {
            return Err(Violation::Malformed);
        };
        let header = Header {
            origin: next.origin,
            index: next.index,
            first: next.first,
            content: Content::Whole { count },
            body_hash: body_hash(body),
            previous: previous.unwrap_or(next.previous),
        };
        if !header.is_sound() {
            return Err(Violation::Malformed);
        }
        self.remember(next.channel, &header);

        let message = BroadcastMessage::Bundle { hops, header: SignedHeader { header, signature } };
        let envelope = Envelope::Channel { channel: next.channel, part: Part::Relay { message } };
        let head = envelope.encode(Bytes::new()).head;
        Ok(arena.build(head.len() + body.len(), SMALL, |full| {
            full.bytes(&head);
            full.bytes(body);
        }))
    }
}

#[cfg(test)]
mod tests {
    use alloc::{vec, vec::Vec};

    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::base::{identity::PeerId, ids::Epoch, random::Rng};

    const CHANNEL: ChannelId = ChannelId([1; 16]);

    /// The bundle after `before`, with one message of `size` bytes.
    fn bundle(channel: ChannelId, before: &mut Header, size: usize) -> Encoded {
        let body = Bytes::from(vec![7; size]);
        *before = Header {
            index: before.index + 1,
            first: before.untouched(),
            body_hash: body_hash(&body),
            previous: before.hash(CHANNEL),
            ..before.clone()
        };
        let header = SignedHeader { header: before.clone(), signature: [9; 64] };
        let part = Part::Relay { message: BroadcastMessage::Bundle { hops: 2, header } };
        Envelope::Channel { channel, part }.encode(body)
    }

    fn first_header(author: u8) -> Header {
        Header {
            origin: Origin { peer: PeerId([author; 32]), epoch: Epoch([1; 8]) },
            index: 0,
            first: 1,
            content: Content::Whole { count: 1 },
            body_hash: [0; 32],
            previous: [0; 32],
        }
    }

    fn bytes(message: &Encoded) -> Bytes {
        [&message.head[..], &message.body].concat().into()
    }

    #[test]
    fn a_bundle_that_follows_another_has_four_bytes_beside_its_signature() {
        let mut header = first_header(1);
        let mut sender = LastBundle::default();
        sender.shorten(bundle(CHANNEL, &mut header, 66));
        assert_eq!(sender.shorten(bundle(CHANNEL, &mut header, 66)).head.len(), 64 + 4);
    }

    #[test]
    fn any_mix_of_origins_tags_sizes_and_jumps_is_restored_exactly() {
        let mut rng = Rng::seed_from_u64(1);
        let mut headers = [first_header(1), first_header(2)];
        let mut sender = LastBundle::default();
        let mut receiver = LastBundle::default();
        let mut shortened = 0;
        for round in 0..2000 {
            let header = &mut headers[usize::from(rng.random_bool(0.1))];
            let tag = if round % 100 < 50 { CHANNEL } else { ChannelId([2; 16]) };
            let size = [66, 66, MAX_BODY, MAX_BODY + 1][rng.random_range(0..4)];
            let message = bundle(tag, header, size);
            if rng.random_bool(0.05) {
                continue;
            }
            let sent = sender.shorten(message.clone());
            shortened += usize::from(sent.size() < message.size());
            assert_eq!(receiver.restore(bytes(&sent), &mut Arena::default()), Ok(bytes(&message)));
        }
        assert!(shortened > 500, "{shortened}");
    }

    #[test]
    fn a_short_bundle_with_none_before_it_is_malformed() {
        let mut header = first_header(1);
        let mut sender = LastBundle::default();
        let sent: Vec<_> =
            (0..2).map(|_| sender.shorten(bundle(CHANNEL, &mut header, 66))).collect();
        let restored = LastBundle::default().restore(bytes(&sent[1]), &mut Arena::default());
        assert_eq!(restored, Err(Violation::Malformed));
    }
}
