//! Auctions with no auctioneer.
//!
//! A seller lists an item, members bid, and the high bidder's node calls "going", "suppress" and "gone". The
//! highest signed bid that anyone has heard leads, so all members come to the same result. That is provisional
//! until the seller signs a [`Sale`]. A member that never bids is a monitor.

mod agent;
mod closing;
mod event;
mod auction_state;
mod terms;

use alloc::{boxed::Box, collections::BTreeMap, vec::Vec};
use core::{fmt, time::Duration};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

pub(super) use self::terms::Record;
use self::{
    agent::Agent,
    auction_state::{Moment, Room},
    terms::{Acceptance, Lot},
};
pub use self::{
    agent::Timing,
    closing::Phase,
    event::{Auction, AuctionError, AuctionEvent},
    terms::{AuctionId, Bid, Listing, Sale},
};
use super::{
    Access, App, Output,
    format::{Hash, Payload, Signed, hash},
};
use crate::{ChannelId, ChannelSpec, Event, Instant, JoinError, PeerId, PublishError};

const MAX_AUCTIONS: usize = 1024;
const MAX_OF_A_SELLER: usize = 256;
/// The least time between two questions.
const ASK_AGAIN: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
enum Note {
    Record {
        record: Box<Record>,
        is_closing: bool,
    },
    /// From the high bidder.
    Call {
        auction: AuctionId,
        amount: u64,
        call: Phase,
    },
    /// Asks for all records but those with these fingerprints.
    Ask(Vec<Hash>),
}

impl Payload for Note {
    const TAG: [u8; 3] = *b"\xffA1";
}

fn fingerprint(room: &Room) -> Hash {
    hash("relaygrid auctions 1 record", &(room.id, room.record.rank()))
}

fn moment(node: &dyn Access) -> Moment {
    Moment { now: node.now(), wall: node.wall_time() }
}

/// A member of a channel of auctions: a seller, a bidder or a monitor.
pub struct Auctions {
    channel: ChannelId,
    me: PeerId,
    rng: ChaCha8Rng,
    rooms: BTreeMap<AuctionId, Room>,
    is_connected: bool,
    /// Whether to ask for what we may have missed, and from when we may.
    question: (bool, Instant),
    /// Whether a listing was dropped, and whether the user has been told.
    crowding: Option<bool>,
}

impl Auctions {
    /// Joins a channel, and asks for the auctions that it has.
    pub fn join(node: &mut dyn Access, spec: ChannelSpec) -> Result<Self, JoinError> {
        Ok(Self {
            channel: node.join(spec)?,
            me: node.peer_id(),
            rng: ChaCha8Rng::from_seed(node.random_seed()),
            rooms: BTreeMap::new(),
            is_connected: false,
            question: (false, node.now()),
            crowding: None,
        })
    }

    /// The channel.
    pub fn channel(&self) -> ChannelId {
        self.channel
    }

    /// One auction.
    pub fn get(&self, id: AuctionId) -> Option<Auction> {
        self.rooms.get(&id).map(Room::view)
    }

    #[cfg(feature = "feeds")]
    pub(super) fn record(&self, id: AuctionId) -> Option<(&Record, Phase)> {
        self.rooms.get(&id).map(|room| (&room.record, room.phase))
    }

    /// All that are known.
    pub fn all(&self) -> impl Iterator<Item = Auction> {
        self.rooms.values().map(Room::view)
    }

    /// Signs and publishes a listing.
    pub fn list(
        &mut self,
        node: &mut dyn Access,
        mut listing: Listing,
    ) -> Result<AuctionId, AuctionError> {
        let at = moment(node);
        if listing.start.is_zero() {
            listing.start = at.wall;
        }
        if !listing.is_sound() || !listing.is_current(at.wall) {
            return Err(AuctionError::Listing);
        }
        if !self.make_room(self.me) {
            return Err(AuctionError::Crowded);
        }
        let lot = Lot {
            channel: *self.channel.as_bytes(),
            seller: self.me,
            nonce: self.rng.random(),
            listing,
        };
        let record = Record { lot: Signed::new(node, lot), high: None, acceptance: None };
        let room = Room::new(at, &mut self.rng, self.me, record);
        node.publish(self.channel, room.note().to_payload(&[]))?;
        Ok(self.rooms.entry(room.id).or_insert(room).id)
    }

    /// Signs and publishes a bid. This member's node then calls the close, for as long as the bid leads.
    pub fn bid(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
        amount: u64,
    ) -> Result<(), AuctionError> {
        let bid = Bid { auction, amount, bidder: self.me };
        self.amend(node, auction, |node, room| {
            room.check_bid(amount)?;
            Ok(Record { high: Some(Signed::new(node, bid)), ..room.record.clone() })
        })
    }

    /// Has an agent answer every other bid with the least that beats it, up to `limit`. It replaces any other.
    pub fn set_agent(
        &mut self,
        auction: AuctionId,
        limit: u64,
        timing: Timing,
    ) -> Result<(), AuctionError> {
        self.rooms.get_mut(&auction).ok_or(AuctionError::Unknown)?.agent =
            Some(Agent::new(limit, timing));
        Ok(())
    }

    /// Stops the agent. Its bids stand.
    pub fn dismiss_agent(&mut self, auction: AuctionId) {
        self.rooms.entry(auction).and_modify(|room| room.agent = None);
    }

    /// As the seller, makes the result final. The longer this waits after "gone", the longer a partition that
    /// hides a better bid has to heal.
    pub fn accept(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
    ) -> Result<(), AuctionError> {
        self.settle(node, auction, |room| {
            (room.phase == Phase::Gone)
                .then(|| room.record.high.clone())
                .ok_or(AuctionError::NotGone)
        })
    }

    /// As the seller, ends it with no winner.
    pub fn withdraw(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
    ) -> Result<(), AuctionError> {
        self.settle(node, auction, |_| Ok(None))
    }

    fn settle(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
        winner: impl FnOnce(&Room) -> Result<Option<Signed<Bid>>, AuctionError>,
    ) -> Result<(), AuctionError> {
        let seller = self.me;
        self.amend(node, auction, |node, room| {
            let high = match room.phase {
                _ if room.record.lot.seller != seller => Err(AuctionError::NotSeller),
                Phase::Settled => Err(AuctionError::Closed),
                _ => winner(room),
            }?;
            let acceptance =
                Signed::new(node, Acceptance { auction, seller, bid: high.as_deref().copied() });
            Ok(Record { lot: room.record.lot.clone(), high, acceptance: Some(acceptance) })
        })
    }

    fn amend(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
        better: impl FnOnce(&dyn Access, &Room) -> Result<Record, AuctionError>,
    ) -> Result<(), AuctionError> {
        // The phase is that of the last `advance`: by the clock alone, it could be gone with bids unread.
        let (at, room) = (moment(node), self.rooms.get_mut(&auction).ok_or(AuctionError::Unknown)?);
        let record = better(node, room)?;
        node.publish(
            self.channel,
            Note::Record { record: record.clone().into(), is_closing: false }.to_payload(&[]),
        )?;
        room.adopt(at, &mut self.rng, record);
        Ok(())
    }

    /// The settled auction that started first gives way.
    fn make_room(&mut self, seller: PeerId) -> bool {
        let (settled, running): (Vec<_>, Vec<_>) =
            self.rooms.values().partition(|it| it.phase == Phase::Settled);
        if running.iter().filter(|it| it.record.lot.seller == seller).count() >= MAX_OF_A_SELLER {
            return false;
        }
        let oldest = settled.iter().min_by_key(|it| it.record.lot.listing.start).map(|it| it.id);
        self.rooms.len() < MAX_AUCTIONS || oldest.and_then(|id| self.rooms.remove(&id)).is_some()
    }

    fn on_record(&mut self, at: Moment, record: Record, is_closing: bool) {
        let lot = &record.lot;
        let Some(room) = self.rooms.get_mut(&lot.id()) else {
            if lot.channel != *self.channel.as_bytes()
                || !lot.listing.is_current(at.wall)
                || !record.is_valid(None)
            {
                return;
            }
            if !self.make_room(lot.seller) {
                self.crowding.get_or_insert(false);
                return;
            }
            let mut room = Room::new(at, &mut self.rng, self.me, record);
            room.is_hushed = is_closing;
            room.review(at);
            self.rooms.insert(room.id, room);
            return;
        };
        let (theirs, ours) = (record.rank(), room.record.rank());
        if theirs > ours && record.is_valid(Some(&room.record)) {
            room.is_hushed = false;
            room.adopt(at, &mut self.rng, record);
        } else if theirs < ours || (theirs == ours && is_closing && room.phase == Phase::Open) {
            room.on_wanted(at.now, &mut self.rng);
        } else if record == room.record {
            room.is_hushed &= is_closing;
            room.on_repeated(at.now, &mut self.rng);
        }
    }

    fn on_note(&mut self, at: Moment, origin: PeerId, note: Note) {
        match note {
            Note::Record { record, is_closing } => self.on_record(at, *record, is_closing),
            Note::Call { auction, amount, call } => {
                self.rooms.entry(auction).and_modify(|room| room.on_call(origin, amount, call));
            }
            Note::Ask(mut known) => {
                known.sort_unstable();
                let others = self
                    .rooms
                    .values_mut()
                    .filter(|it| known.binary_search(&fingerprint(it)).is_err());
                others.for_each(|room| room.on_wanted(at.now, &mut self.rng));
            }
        }
    }
}

impl App for Auctions {
    type Event = AuctionEvent;

    fn handle(
        &mut self,
        node: &mut dyn Access,
        channel: ChannelId,
        event: Event,
    ) -> Option<Output<AuctionEvent>> {
        match &event {
            _ if channel != self.channel => {}
            Event::Message(it) if Note::is_tagged(&it.payload) => {
                self.on_note(moment(node), it.origin, Note::from_payload(&it.payload)?.0);
                return None;
            }
            Event::Status(status) => {
                self.question.0 |= status.is_connected() && !self.is_connected;
                self.is_connected = status.is_connected();
            }
            Event::Gap(_) => self.question.0 = true,
            _ => {}
        }
        Some(Output::Channel(channel, event))
    }

    fn advance(&mut self, node: &mut dyn Access) -> Option<Instant> {
        let at @ Moment { now, wall } = moment(node);
        self.rooms.retain(|_, room| room.record.lot.listing.is_current(wall));
        // A note that is refused is made up for by the next beacon, or by the others' own clocks.
        if self.question.0 && self.question.1 <= now {
            self.question = (false, now + ASK_AGAIN);
            _ = node.publish(
                self.channel,
                Note::Ask(self.rooms.values().map(fingerprint).collect()).to_payload(&[]),
            );
        }
        let (mut deadlines, mut bids) =
            (Vec::from_iter(self.question.0.then_some(self.question.1)), Vec::new());
        for room in self.rooms.values_mut() {
            room.review(at);
            while let Some(note) = room.poll_note(now, &mut self.rng) {
                if self.is_connected {
                    _ = node.publish(self.channel, note.to_payload(&[]));
                }
            }
            match room.agents_bid(now, &mut self.rng) {
                Some((amount, due)) if due <= now => bids.push((room.id, amount)),
                later => deadlines.extend(later.map(|it| it.1)),
            }
        }
        for (auction, amount) in bids {
            match self.bid(node, auction, amount) {
                Ok(()) | Err(AuctionError::Publish(PublishError::Full(_))) => {}
                Err(error) => {
                    self.dismiss_agent(auction);
                    self.rooms.entry(auction).and_modify(|room| room.failure = Some(error));
                }
            }
        }
        self.rooms.values().filter_map(|room| room.deadline(at)).chain(deadlines).min()
    }

    fn poll_event(&mut self) -> Option<AuctionEvent> {
        if self.crowding == Some(false) {
            self.crowding = Some(true);
            return Some(AuctionEvent::Crowded);
        }
        self.rooms.values_mut().find_map(Room::poll_event)
    }
}

impl fmt::Debug for Auctions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Auctions").field(&self.channel).finish()
    }
}
