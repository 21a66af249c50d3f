//! The messages of the ring. Times are Unix milliseconds.

use alloc::{boxed::Box, vec::Vec};
use core::net::SocketAddr;

use bytes::Bytes;

use super::{
    codec::{wire_enum, wire_newtype, wire_struct},
    nat::Traits,
};
use crate::base::{
    contact::{Contact, Relays},
    hash::Hash,
    identity::{PeerId, Signature},
};

/// A place in the ring: a name's hash, and then an instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub [u8; 32]);

wire_newtype!(Id);

wire_enum! {
    /// What a name's hash is made from. Texts are hashed first, so the ring never carries one.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    NameKey {
        0 => Friendly { text: Hash },
        1 => Peer { peer: PeerId },
        2 => Group { key: PeerId },
        3 => User { authority: PeerId, text: Hash },
    }
}

wire_struct! {
    /// A group's or an authority's signature over a name, a peer and this expiry.
    #[derive(Copy)]
    Endorsement {
        expires: u64,
        signature: Signature,
    }
}

wire_struct! {
    Claim {
        name: NameKey,
        peer: PeerId,
        /// With none, the name is withdrawn.
        addrs: Vec<SocketAddr>,
        /// The ways in, for a holder that may not be reached at those.
        relays: Relays,
        /// Whether it carries the ring's traffic. If not, it is a guest of the nearest that do.
        routes: bool,
        traits: Traits,
        issued: u64,
        expires: u64,
        endorsement: Option<Endorsement>,
    }
}

wire_struct! {
    Certificate {
        claim: Claim,
        signature: Signature,
    }
}

wire_struct! {
    Record {
        key: Id,
        signer: PeerId,
        issued: u64,
        expires: u64,
        /// If empty, the pointer is withdrawn.
        value: Bytes,
    }
}

wire_struct! {
    Pointer {
        record: Record,
        signature: Signature,
    }
}

wire_enum! {
    Purpose {
        /// Reach any instance of the target's name.
        0 => Name,
        /// Reach the id nearest to the target.
        1 => Nearest,
        /// There, leave this pointer, and perhaps fetch the others.
        2 => Pointers { leave: Option<Box<Pointer>>, fetch: bool },
        /// There, leave the origin's certificate as a guest's.
        3 => Lodge,
    }
}

wire_struct! {
    #[derive(Copy)]
    Hop {
        peer: PeerId,
        /// False if it had no way on, or did not answer.
        accepted: bool,
    }
}

wire_struct! {
    /// A search, with all of its state.
    Request {
        query: u64,
        target: Id,
        purpose: Purpose,
        /// For those on the way to learn.
        origin: Option<Certificate>,
        /// The nearest id of those that have answered.
        best: Option<Certificate>,
        /// The nearest of those that have not.
        doubt: Option<Id>,
        /// How many more nodes are asked, once none is known to be nearer.
        spare: u8,
        relays: Vec<Hop>,
    }
}

wire_struct! {
    Response {
        query: u64,
        best: Option<Certificate>,
        pointers: Vec<Pointer>,
        /// Whether the search ran to its end, with no nearer node left silent.
        is_sure: bool,
        hops: u8,
        /// Who has yet to see this, from the origin on.
        relays: Vec<PeerId>,
    }
}

wire_struct! {
    /// What the origin of a split list signs.
    #[derive(Copy)]
    Order {
        origin: PeerId,
        nonce: u64,
        expires: u64,
        /// The hash of the payload for a list of peers, or `None` for a list of keys to look up.
        payload: Option<Hash>,
        /// The Merkle root of the sorted list, and its length.
        root: Hash,
        count: usize,
        parts: u8,
        goes_direct: bool,
    }
}

wire_struct! {
    /// Some of a split list.
    Share {
        job: u64,
        order: Order,
        signature: Signature,
        /// How its first forwarder knew to call the origin, or `None` if that is the sender.
        contact: Option<Contact>,
        hops: u8,
        /// A run of the list's 32-byte items, from this place in it.
        start: usize,
        items: Bytes,
        /// One bit for each item, set if it is the receiver's to deal with.
        todo: Bytes,
        /// The roots of the subtrees on either side of the run, from the left.
        proof: Vec<Hash>,
    }
}

wire_struct! {
    /// What comes with every message of the ring.
    #[derive(Copy)]
    Heading {
        /// If there is one, the receiver answers it with `Ack` at once.
        token: Option<u32>,

        time: u64,
    }
}

wire_enum! {
    RingMessage {
        0 => Ping,
        1 => Ack { token: u32 },
        2 => Request { request: Box<Request> },
        /// The sender has no way on for a request that the receiver passed to it.
        3 => Refusal { request: Box<Request> },
        4 => Response { response: Box<Response> },
        /// `flooded` have been sent it already.
        5 => Flood { certificate: Box<Certificate>, flooded: Vec<PeerId> },
        /// Asks for the ids nearest to `target`, or only for those of its name.
        6 => Synchronize { target: Id, same_name: bool },
        7 => Advertise { target: Id, same_name: bool, ids: Vec<Id> },
        8 => Solicit { target: Id, ids: Vec<Id> },
        9 => Certificates { target: Id, certificates: Vec<Certificate> },
        /// Pointers for the receiver to keep.
        10 => Keep { pointers: Vec<Pointer> },
        /// The payload follows.
        11 => Share { share: Box<Share> },
        /// One bit for each item of the share: whether it was reached, and whether a key was found.
        /// A node that will not take the share sends none.
        12 => Receipt { job: u64, reached: Bytes, found: Bytes },
        /// Pointers for the keys of a list, straight to its origin.
        13 => Found { nonce: u64, pointers: Vec<Pointer> },
        /// Guests for the receiver to keep.
        14 => Lodge { certificates: Vec<Certificate> },
        /// Asks for the guests from `first` to the end of its name, as far as one `Certificates` goes.
        15 => Guests { first: Id },
    }
}
