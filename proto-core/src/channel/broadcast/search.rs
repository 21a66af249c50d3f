//! Asking the whole channel who still holds bundles that no neighbour has.
//!
//! It is the echo algorithm. A member that hears a search for the first time passes it to its other
//! neighbours, and answers once they all have. News of a holder goes back at once. So the member that
//! began it learns either of a holder, or that there is none. A search crosses each edge at most once
//! each way.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use tracing::debug;

use super::{
    gap::Outcome, neighbour_index::NeighbourIndex, stream::Stream, stream_indexes::SearchRequest,
    streams::Streams,
};
use crate::{
    base::{
        contact::Contact,
        hash::hash,
        time::{Instant, earliest},
        token_bucket::{Rate, TokenBucket},
    },
    link::Remote,
    wire::{
        abilities::Abilities,
        broadcast::{BroadcastMessage, Found, Search, SearchId, Want},
        bundle::Origin,
        packet::LinkId,
        violation::Violation,
    },
};

/// One for each bit of `Found::held`.
const MAX_WANTS: usize = 32;
/// Above the diameter of a million members at the least degree.
const MAX_HOPS: u8 = 24;
/// Each member waits this much longer for answers than those that it has asked.
const WAIT_PER_HOP: Duration = Duration::from_millis(400);
/// Origins that get stuck together are searched for together.
const GATHER_TIME: Duration = Duration::from_millis(50);
/// A search that takes longer may have missed a member that has come within reach since.
const SLOW_AFTER: Duration = Duration::from_secs(4);
/// How often we begin a search, and how often a neighbour may have us pass one on.
const OWN_RATE: Rate = Rate { burst: 8, interval: Duration::from_millis(500) };
const NEIGHBOURS_RATE: Rate = Rate { burst: 64, interval: Duration::from_millis(100) };
/// How many searches may be unanswered. It is more than one neighbour's allowance brings in their
/// lifetime.
const MAX_PENDING: usize = 256;
/// How many searches are remembered, to know them when they come again by another way.
const MAX_SEEN: usize = 256;
/// How many searches that ended in doubt are kept, since on full lines news of a holder can come
/// after the end.
const MAX_DOUBTFUL: usize = 64;

/// Who is owed the answer to a search.
enum Asker {
    Neighbour(LinkId),
    /// This member, with the origin of each want.
    Ourselves {
        origins: Vec<Origin>,
        began: Instant,
    },
}

/// A search that has been heard or begun, and not yet answered.
struct Pending {
    id: SearchId,
    asker: Asker,
    wants: Vec<Want>,
    /// The neighbours that we have asked, and that have not answered.
    awaited: Vec<LinkId>,
    /// A bit for each want of which a holder has been found.
    held: u32,
    /// Whether everyone who should have been asked has been, and no answer has been lost.
    is_complete: bool,
    /// When we stop waiting for answers.
    until: Instant,
}

impl Pending {
    fn new(now: Instant, asker: Asker, search: Search) -> Self {
        Self {
            id: search.id,
            asker,
            wants: search.wants,
            awaited: Vec::new(),
            held: 0,
            is_complete: true,
            until: now + WAIT_PER_HOP * search.hops_left.into(),
        }
    }

    fn is_all_held(&self) -> bool {
        self.held.count_ones() as usize == self.wants.len()
    }

    fn is_over(&self, now: Instant) -> bool {
        // Our own search stays open for further holders, in case the first cannot be dialled.
        let is_satisfied = self.is_all_held() && matches!(self.asker, Asker::Neighbour(_));
        self.awaited.is_empty() || is_satisfied || self.until <= now
    }

    fn is_for(&self, link: LinkId) -> bool {
        matches!(self.asker, Asker::Neighbour(asker) if asker == link)
    }

    /// Sends a message to the neighbour that asked, if one did and it still is one.
    fn answer(&mut self, streams: &mut Streams, message: BroadcastMessage) {
        let asker =
            streams.neighbours.iter_mut().find(|neighbour| self.is_for(neighbour.remote.link));
        if let Some(asker) = asker
            && !asker.queue(message)
        {
            self.is_complete = false;
        }
    }

    /// Passes on news of a holder, if it holds something that no earlier one did.
    fn add_holder(&mut self, streams: &mut Streams, held: u32, holder: Option<Contact>) {
        if held & !self.held != 0 {
            self.held |= held;
            self.answer(
                streams,
                BroadcastMessage::Found { found: Found { id: self.id, held, holder } },
            );
        }
    }

    /// Tells each of our own streams what has been found for it.
    fn report(&self, now: Instant, streams: &mut Streams) {
        let Asker::Ourselves { origins, began } = &self.asker else { return };
        let was_slow = now - *began > SLOW_AFTER;
        let is_sure = self.is_complete && !was_slow;
        for (bit, (&origin, want)) in origins.iter().zip(&self.wants).enumerate() {
            let outcome = if has_bit(self.held, bit) {
                Outcome::Held
            } else if is_sure {
                Outcome::NotHeld
            } else {
                Outcome::InDoubt
            };
            debug!(origin = ?origin.peer, want.next, want.until, ?outcome, "searched the channel");
            streams.update(now, origin, |stream| {
                stream.gap.on_searched(now, want.next..want.until, outcome, was_slow)
            });
        }
    }
}

/// The searches that this member has begun or is passing on.
pub struct Searches {
    me: Origin,
    /// How many searches we have begun.
    count: u64,
    own_rate: TokenBucket,
    /// Until when `own_rate` keeps us from beginning another.
    paused_until: Instant,
    pending: Vec<Pending>,
    /// Searches that ended incomplete, from the newest.
    doubtful: VecDeque<Pending>,
    /// The searches that we have begun or passed on, from the newest.
    seen: VecDeque<SearchId>,
    /// A member that has just been found to hold what we lack.
    holder: Option<Contact>,
}

impl Searches {
    pub fn new(me: Origin) -> Self {
        Self {
            me,
            count: 0,
            own_rate: TokenBucket::default(),
            paused_until: Instant::ZERO,
            pending: Vec::new(),
            doubtful: VecDeque::new(),
            seen: VecDeque::new(),
            holder: None,
        }
    }

    pub fn take_holder(&mut self) -> Option<Contact> {
        self.holder.take()
    }

    pub fn on_search(
        &mut self,
        now: Instant,
        streams: &mut Streams,
        from: NeighbourIndex,
        search: Search,
    ) -> Result<(), Violation> {
        if !(1..=MAX_WANTS).contains(&search.wants.len()) {
            return Err(Violation::Malformed);
        }
        let neighbour = &mut streams.neighbours[from];
        if self.seen.contains(&search.id) {
            // What we find goes to the neighbour that asked first.
            neighbour.queue(BroadcastMessage::Searched { id: search.id, is_complete: true });
            return Ok(());
        }
        if self.pending.len() >= MAX_PENDING || !neighbour.searches.take(now, NEIGHBOURS_RATE) {
            debug!(peer = ?neighbour.remote.peer(), "refused a search: too many");
            neighbour.queue(BroadcastMessage::Searched { id: search.id, is_complete: false });
            return Ok(());
        }
        let hops_left = search.hops_left.min(MAX_HOPS);
        let asker = Asker::Neighbour(neighbour.remote.link);
        let mut pending = Pending::new(now, asker, Search { hops_left, ..search });
        let mut held = 0;
        for (bit, want) in pending.wants.iter().enumerate() {
            let stream = streams.by_fingerprint(want.epoch);
            if stream.is_some_and(|stream| stream.can_supply(want.next..want.until)) {
                held |= 1 << bit;
            }
        }
        pending.add_holder(streams, held, None);
        self.pass_on(now, streams, pending, hops_left);
        Ok(())
    }

    /// Asks each neighbour but the asker, unless all that is wanted has been found.
    fn pass_on(
        &mut self,
        now: Instant,
        streams: &mut Streams,
        mut pending: Pending,
        hops_left: u8,
    ) {
        self.seen.truncate(MAX_SEEN - 1);
        self.seen.push_front(pending.id);
        for neighbour in &mut streams.neighbours {
            let link = neighbour.remote.link;
            if pending.is_all_held() || pending.is_for(link) || !neighbour.can(Abilities::SEARCH) {
                continue;
            }
            let search = Search {
                id: pending.id,
                hops_left: hops_left.saturating_sub(1),
                wants: pending.wants.clone(),
            };
            if hops_left > 0 && neighbour.queue(BroadcastMessage::Search { search }) {
                pending.awaited.push(link);
            } else {
                pending.is_complete = false;
            }
        }
        self.pending.push(pending);
        self.conclude(now, streams);
    }

    pub fn on_found(&mut self, now: Instant, streams: &mut Streams, from: Remote, found: Found) {
        let mut searches = self.pending.iter_mut().chain(&mut self.doubtful);
        let Some(search) = searches.find(|search| search.id == found.id) else {
            debug!(peer = ?from.peer(), "dropped news of a holder: its search is over");
            return;
        };
        let holder = found.holder.unwrap_or(from.contact);
        let wanted_bits = u32::MAX >> (MAX_WANTS - search.wants.len());
        let held = found.held & wanted_bits;
        search.add_holder(streams, held, Some(holder));
        if let Asker::Ourselves { origins, .. } = &search.asker {
            self.holder = Some(holder);
            for (bit, (&origin, want)) in origins.iter().zip(&search.wants).enumerate() {
                if has_bit(held, bit) {
                    streams.update(now, origin, |stream| stream.gap.on_holder_named(want.next));
                }
            }
        }
        self.conclude(now, streams);
    }

    /// Takes a neighbour's last word on a search.
    pub fn on_searched(
        &mut self,
        now: Instant,
        streams: &mut Streams,
        from: LinkId,
        id: SearchId,
        is_complete: bool,
    ) {
        let is_awaiting =
            |pending: &&mut Pending| pending.id == id && pending.awaited.contains(&from);
        let Some(pending) = self.pending.iter_mut().find(is_awaiting) else { return };
        pending.awaited.retain(|&link| link != from);
        if !is_complete {
            pending.is_complete = false;
        }
        self.conclude(now, streams);
    }

    pub fn on_neighbour_lost(&mut self, now: Instant, streams: &mut Streams, lost: LinkId) {
        for pending in &mut self.pending {
            if pending.awaited.contains(&lost) {
                pending.is_complete = false;
            }
            pending.awaited.retain(|&link| link != lost);
        }
        self.conclude(now, streams);
    }

    /// Answers the searches that are over.
    fn conclude(&mut self, now: Instant, streams: &mut Streams) {
        for mut over in self.pending.extract_if(.., |pending| pending.is_over(now)) {
            if !over.awaited.is_empty() && !over.is_all_held() {
                over.is_complete = false;
            }
            over.answer(
                streams,
                BroadcastMessage::Searched { id: over.id, is_complete: over.is_complete },
            );
            over.report(now, streams);
            if !over.is_complete {
                self.doubtful.truncate(MAX_DOUBTFUL - 1);
                self.doubtful.push_front(over);
            }
        }
        streams.needs_poll = true;
    }

    /// Begins one search for as many of the streams that want one as it can hold.
    fn begin(&mut self, now: Instant, streams: &mut Streams) {
        let mut origins = Vec::new();
        let mut wants = Vec::new();
        while wants.len() < MAX_WANTS
            && let Some(SearchRequest { origin, .. }) = streams.indexes.to_search.pop_front()
        {
            if let Some(want) = streams.update(now, origin, Stream::begin_search).flatten() {
                origins.push(origin);
                wants.push(want);
            }
        }
        if wants.is_empty() {
            return;
        }
        self.count += 1;
        // Our epoch is random, so no other member draws the same.
        let hash = hash("relaygrid 1 search", &[&self.me.epoch.0, &self.count.to_be_bytes()]);
        let search = Search { id: core::array::from_fn(|at| hash[at]), hops_left: MAX_HOPS, wants };
        debug!(origins = origins.len(), "searching the channel for missing bundles");
        let pending = Pending::new(now, Asker::Ourselves { origins, began: now }, search);
        self.pass_on(now, streams, pending, MAX_HOPS);
    }

    pub fn deadline(&self, streams: &Streams) -> Option<Instant> {
        let first_request = streams.indexes.to_search.front();
        let next_begin =
            first_request.map(|request| self.paused_until.max(request.since + GATHER_TIME));
        let ends = self.pending.iter().map(|pending| Some(pending.until));
        earliest(ends.chain([next_begin]))
    }

    pub fn handle_timeout(&mut self, now: Instant, streams: &mut Streams) {
        if self.deadline(streams).is_none_or(|at| now < at) {
            return;
        }
        self.conclude(now, streams);
        if streams.indexes.to_search.is_empty() {
            return;
        }
        if self.own_rate.take(now, OWN_RATE) {
            self.begin(now, streams);
        } else {
            self.paused_until = now + OWN_RATE.interval;
        }
    }
}

fn has_bit(bits: u32, bit: usize) -> bool {
    (bits >> bit) & 1 == 1
}
