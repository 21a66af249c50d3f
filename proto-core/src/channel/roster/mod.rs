//! Who is in a channel and in its sub-channels, from notes that members sign about themselves.
//!
//! A note floods the channel, and each new neighbour is sent all of them. A note expires unless its
//! author renews it. The more notes there are, the more rarely they are renewed, so that their cost
//! to each member stays the same.
//!
//! A note is *stored* (`entry`) and owed to the neighbours (`spreading`) until a later version replaces
//! it, it expires, or it is pushed out of a full table. In the last two cases it leaves a *tombstone*
//! (`tombstones`), which keeps that version out for a while.
//!
//! Each origin has at most one note, which bears its signature, and the table stays within `limits`.
//! Start reading at [`Roster::handle`] for the notes of others, and at `Roster::renew` for our own.

mod entry;
mod limits;
mod spreading;
#[cfg(test)]
mod tests;
mod tombstones;

use alloc::{
    collections::{BTreeMap, BTreeSet},
    string::String,
    vec::Vec,
};
use core::time::Duration;

use tracing::{debug, trace};

use self::{
    entry::{Entry, Seniority},
    limits::{MAX_NOTES, MAX_NOTES_PER_KEY},
    spreading::Spreading,
    tombstones::Tombstones,
};
use crate::{
    base::{
        contact::Contact,
        deadlines::Deadlines,
        identity::{Identity, PeerId, Signature},
        ids::ChannelId,
        tally::Tally,
        time::{Instant, earliest},
    },
    link::Remote,
    model::{
        channel_rules::{MAX_NAME, MAX_SUB_CHANNELS},
        event::SubChannel,
    },
    wire::{
        bundle::Origin,
        packet::LinkId,
        roster::{Note, RosterMessage},
        violation::Violation,
    },
};

const SHORTEST_RENEWAL: Duration = Duration::from_secs(5);
/// The whole channel renews one note in this time.
const RENEWAL_PER_NOTE: Duration = Duration::from_millis(250);
/// How many renewals a note outlasts.
const RENEWALS_PER_LIFE: u32 = 3;
/// A note loses this much of its life at each hop, and then leaves a tombstone. Otherwise one that is
/// about to expire would circle for ever, new again at each member.
const LIFE_LOST_PER_HOP: Duration = Duration::from_millis(100);

/// What may have changed since the application was last told.
#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub members: bool,
    pub sub_channels: bool,
}

/// A member that has just been found to be in a sub-channel.
#[derive(Debug, PartialEq)]
pub struct Sighting {
    pub sub_channel: ChannelId,
    pub member: Contact,
}

pub struct Roster {
    channel: ChannelId,
    /// What we say of ourselves. Its version is 0 until it is first signed.
    own: Note,
    /// When to sign `own` again.
    renew_at: Option<Instant>,
    notes: BTreeMap<Origin, Entry>,
    by_seniority: BTreeSet<Seniority>,
    /// How many notes have been stored, which gives each new origin its seniority.
    arrivals: u64,
    notes_per_key: Tally,
    expiries: Deadlines<Origin>,
    tombstones: Tombstones,
    spreading: Spreading,
    pub changed: Changes,
    pub sightings: Vec<Sighting>,
}

impl Roster {
    pub fn new(now: Instant, channel: ChannelId, origin: Origin, is_listed: bool) -> Self {
        Self {
            channel,
            own: Note { origin, version: 0, is_listed, sub_channels: Vec::new() },
            renew_at: is_listed.then_some(now),
            notes: BTreeMap::new(),
            by_seniority: BTreeSet::new(),
            arrivals: 0,
            notes_per_key: Tally::default(),
            expiries: Deadlines::new(),
            tombstones: Tombstones::new(),
            spreading: Spreading::new(),
            changed: Changes::default(),
            sightings: Vec::new(),
        }
    }

    /// How many sub-channels this member says it is in.
    pub fn own_count(&self) -> usize {
        self.own.sub_channels.len()
    }

    /// The sub-channels that this member says it is in. A change takes effect at the next timeout.
    pub fn edit_own_sub_channels(&mut self, now: Instant) -> &mut Vec<String> {
        self.renew_at = Some(now);
        &mut self.own.sub_channels
    }

    /// Says that this member has gone, if it has ever said anything.
    pub fn withdraw(&mut self, now: Instant, identity: &Identity) {
        self.own.is_listed = false;
        self.own.sub_channels = Vec::new();
        if self.own.version > 0 {
            self.renew(now, identity);
        }
    }

    /// Signs and spreads the next version of our own note.
    fn renew(&mut self, now: Instant, identity: &Identity) {
        self.own.version += 1;
        let pause = SHORTEST_RENEWAL.max(RENEWAL_PER_NOTE * self.notes.len() as u32);
        let has_something_to_say = self.own.is_listed || !self.own.sub_channels.is_empty();
        self.renew_at = has_something_to_say.then(|| now + pause);
        let entry = Entry {
            note: self.own.clone(),
            signature: identity.sign(&self.own.hash(self.channel)),
            author: None,
            expires_at: now + RENEWALS_PER_LIFE * pause,
            seniority: self.assign_seniority(self.own.origin, true),
        };
        self.store(now, entry);
    }

    /// An origin keeps its seniority for as long as it has a note here.
    fn assign_seniority(&mut self, origin: Origin, is_trusted: bool) -> Seniority {
        self.arrivals += 1;
        match self.notes.get(&origin) {
            Some(old) => old.seniority,
            None => Seniority { is_untrusted: !is_trusted, arrival: self.arrivals, origin },
        }
    }

    /// Keeps and spreads a note, in place of any earlier one of its origin.
    fn store(&mut self, now: Instant, entry: Entry) {
        let origin = entry.note.origin;
        trace!(author = ?origin.peer, version = entry.note.version, "stored a note");
        self.record_changes(&entry);
        self.expiries.set(origin, Some(entry.expires_at));
        self.spreading.spread(now, entry.seniority, entry.size());
        self.by_seniority.insert(entry.seniority);
        let replaced = self.notes.insert(origin, entry);
        if replaced.is_none() {
            self.notes_per_key.add(origin.peer);
        }
        if let Some(surplus) = self.surplus() {
            debug!(author = ?surplus.peer, "dropped a note: too many");
            self.remove_with_tombstone(now, surplus);
        }
    }

    /// Records in `changed` and `sightings` how `new` differs from the note that it will replace.
    fn record_changes(&mut self, new: &Entry) {
        let note = &new.note;
        let old = self.notes.get(&note.origin).map(|old| &old.note);
        let was_listed = old.is_some_and(|old| old.is_listed);
        let old_names = old.map(|old| old.sub_channels.as_slice()).unwrap_or_default();
        if note.is_listed != was_listed {
            debug!(author = ?note.origin.peer, is_listed = note.is_listed, "the roster has changed");
            self.changed.members = true;
        }
        if note.sub_channels != old_names {
            let count = note.sub_channels.len();
            debug!(author = ?note.origin.peer, count, "a member's sub-channels have changed");
            self.changed.sub_channels = true;
        }
        let Some(author) = new.author else { return };
        for name in &note.sub_channels {
            if !old_names.contains(name) {
                self.sightings
                    .push(Sighting { sub_channel: self.channel.sub_channel(name), member: author });
            }
        }
    }

    /// The note that must go, if a key or the table has too many. Our own never does.
    fn surplus(&self) -> Option<Origin> {
        let is_full = self.notes.len() > MAX_NOTES;
        let origins = self.by_seniority.iter().map(|seniority| seniority.origin);
        let is_anothers = |origin: &Origin| *origin != self.own.origin;
        let share = if is_full { 1 } else { MAX_NOTES_PER_KEY };
        if let Some(greediest) = self.notes_per_key.greediest_over(share) {
            return origins.filter(is_anothers).find(|origin| origin.peer == greediest);
        }
        if !is_full {
            return None;
        }
        // The senior half stays, and the latest to come gets a place in the other half.
        let trusted = self.by_seniority.iter().take_while(|seniority| !seniority.is_untrusted);
        let protected = trusted.count().clamp(MAX_NOTES / 2, MAX_NOTES - 1);
        origins.skip(protected).find(is_anothers)
    }

    /// Drops a note, and does not take that version again for a while.
    fn remove_with_tombstone(&mut self, now: Instant, origin: Origin) {
        if let Some(entry) = self.notes.get(&origin) {
            self.tombstones.add(now, &entry.note);
        }
        self.remove(origin);
    }

    /// Drops the notes of those that are no longer in the channel.
    pub fn retain(&mut self, is_member: impl Fn(PeerId) -> bool) {
        let outsiders = self.notes.keys().filter(|origin| !is_member(origin.peer));
        for origin in outsiders.copied().collect::<Vec<_>>() {
            debug!(author = ?origin.peer, "dropped the note of a peer that is out");
            self.remove(origin);
        }
    }

    fn remove(&mut self, origin: Origin) {
        self.expiries.set(origin, None);
        let Some(Entry { note, seniority, .. }) = self.notes.remove(&origin) else { return };
        self.spreading.cancel(seniority);
        self.by_seniority.remove(&seniority);
        self.notes_per_key.remove(origin.peer);
        if note.is_listed {
            self.changed.members = true;
        }
        if !note.sub_channels.is_empty() {
            self.changed.sub_channels = true;
        }
    }

    /// Owes a new neighbour every note.
    pub fn attach(&mut self, link: LinkId) {
        self.spreading.attach(link, self.by_seniority.clone());
    }

    pub fn detach(&mut self, link: LinkId) {
        self.spreading.detach(link);
    }

    /// Takes a note from a neighbour. `is_trusted` says whether the channel trusts its author.
    pub fn handle(
        &mut self,
        now: Instant,
        from: Remote,
        message: RosterMessage,
        is_trusted: bool,
    ) -> Result<(), Violation> {
        let RosterMessage::Note { note, signature, author, life_ms } = message;
        let origin = note.origin;
        if !self.spreading.is_attached(from.link) {
            debug!(from = ?from.peer(), "dropped a note: not from a neighbour");
            return Ok(());
        }
        let stored_version = self.notes.get(&origin).map(|entry| entry.note.version);
        let is_outdated = stored_version.is_some_and(|stored| stored > note.version);
        if origin == self.own.origin || is_outdated || self.tombstones.covers(&note) {
            trace!(author = ?origin.peer, is_outdated, "dropped a note: our own, outdated or expired");
            return Ok(());
        }
        if stored_version != Some(note.version) {
            if !self.is_genuine(&note, &signature) {
                debug!(from = ?from.peer(), author = ?origin.peer, "dropped a note: forged or too large");
                return Err(Violation::Forgery);
            }
            let longest_life = RENEWAL_PER_NOTE * MAX_NOTES as u32 * RENEWALS_PER_LIFE;
            let life = Duration::from_millis(life_ms.into()).min(longest_life);
            let entry = Entry {
                note,
                signature,
                author: Some(Contact { peer: origin.peer, ..author.unwrap_or(from.contact) }),
                expires_at: now + life.saturating_sub(LIFE_LOST_PER_HOP),
                seniority: self.assign_seniority(origin, is_trusted),
            };
            self.store(now, entry);
        }
        // The sender has this version, so it need not be sent back.
        if let Some(entry) = self.notes.get(&origin) {
            self.spreading.cancel_for(from.link, entry.seniority);
        }
        Ok(())
    }

    /// Whether a note is within the limits, and signed by its author for this channel.
    fn is_genuine(&self, note: &Note, signature: &Signature) -> bool {
        let names = &note.sub_channels;
        if names.len() > MAX_SUB_CHANNELS || names.iter().any(|name| name.len() > MAX_NAME) {
            return false;
        }
        let Some(verifier) = note.origin.peer.verifier() else { return false };
        verifier.verify(&note.hash(self.channel), signature)
    }

    /// Whether `link` may be sent a note now.
    pub fn has_message(&mut self, now: Instant, link: LinkId) -> bool {
        self.spreading.next_for(now, link).is_some()
    }

    pub fn poll_message(&mut self, now: Instant, link: LinkId) -> Option<RosterMessage> {
        let next = self.spreading.next_for(now, link)?;
        let entry = self.notes.get(&next.origin)?;
        self.spreading.on_sent(now, link, entry.seniority, entry.size());
        Some(entry.to_message(now))
    }

    /// Our own note, whatever the budgets, if `link` has yet to be sent it.
    pub fn poll_own(&mut self, now: Instant, link: LinkId) -> Option<RosterMessage> {
        let entry = self.notes.get(&self.own.origin)?;
        let was_queued = self.spreading.cancel_for(link, entry.seniority);
        let is_owed = was_queued || self.spreading.is_deferred(entry.seniority);
        is_owed.then(|| entry.to_message(now))
    }

    /// The listed members, sorted.
    pub fn members(&self) -> Vec<PeerId> {
        let listed = self.notes.values().filter(|entry| entry.note.is_listed);
        let mut peers: Vec<_> = listed.map(|entry| entry.note.origin.peer).collect();
        peers.dedup();
        peers
    }

    /// The sub-channels that have a member, sorted.
    pub fn sub_channels(&self) -> Vec<SubChannel> {
        let mut members = BTreeMap::<&String, BTreeSet<PeerId>>::new();
        for Entry { note, .. } in self.notes.values() {
            for name in &note.sub_channels {
                members.entry(name).or_default().insert(note.origin.peer);
            }
        }
        let describe = |(name, members): (&String, BTreeSet<_>)| SubChannel {
            name: name.clone(),
            members: Vec::from_iter(members),
        };
        members.into_iter().map(describe).collect()
    }

    /// The other members of a sub-channel.
    pub fn contacts_in(&self, name: &String) -> impl Iterator<Item = Contact> {
        let inside =
            self.notes.values().filter(move |entry| entry.note.sub_channels.contains(name));
        inside.filter_map(|entry| entry.author)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.renew_at,
            self.expiries.first(),
            self.tombstones.deadline(),
            self.spreading.deadline(),
        ])
    }

    pub fn handle_timeout(&mut self, now: Instant, identity: &Identity) {
        if self.renew_at.is_some_and(|at| at <= now) {
            self.renew(now, identity);
        }
        self.tombstones.handle_timeout(now);
        for (_, origin) in self.expiries.take_due(now) {
            debug!(author = ?origin.peer, "dropped a note: it has expired");
            self.remove_with_tombstone(now, origin);
        }
        for note in self.spreading.handle_timeout(now) {
            let size = self.notes.get(&note.origin).map_or(0, Entry::size);
            self.spreading.spread(now, note, size);
        }
    }
}
