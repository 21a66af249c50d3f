//! Publishing files to every member of a channel.
//!
//! A publisher broadcasts a signed manifest and then the file's hashed pieces, so its upload does not grow
//! with the audience. A member that lacks pieces fetches them from its neighbours, and if none has them, it
//! asks the whole channel.

mod event;
mod manifest;
mod message;
mod neighbour;
mod pieces;
mod transfer_table;
mod store;
mod transfer;

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    string::String,
    vec::Vec,
};
use core::{fmt, time::Duration};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

pub use self::{
    event::{FileError, FileEvent},
    manifest::{FileId, FileInfo, MAX_FILE_SIZE},
    store::{Memory, MemoryFull, Store},
};
use self::{
    manifest::{Manifest, is_plain_name},
    message::Note,
    neighbour::Neighbour,
    pieces::{Draft, Outcome},
    transfer_table::Shelf,
    transfer::{Refrain, Transfer},
};
use super::{
    Access, App, Output,
    format::{Payload, Signed},
};
use crate::{
    Bytes, ChannelId, ChannelSpec, Charter, Event, Instant, JoinError, PeerId, PublishError,
};

const MAX_FILES: usize = 1024;
/// The pieces that one call reads for each purpose.
const BUDGET: usize = 32;
/// How often timers are looked at while any runs, and neighbours are told of progress.
const TICK: Duration = Duration::from_millis(100);
/// How long the neighbours have to name the files, before the channel is asked for the rest.
const ASK_AFTER: Duration = Duration::from_secs(1);

/// A member that sends and receives files.
pub struct Files<S: Store> {
    channel: ChannelId,
    rng: ChaCha8Rng,
    shelf: Shelf<S>,
    drafts: VecDeque<Draft<S>>,
    has_hashed: bool,
    neighbours: BTreeMap<PeerId, Neighbour>,
    claimed: Instant,
    /// The largest file that is received, if any is.
    limit: Option<u64>,
    publishers: BTreeSet<PeerId>,
    charter: Option<Charter>,
    is_connected: bool,
    question: Refrain,
    /// Whether a manifest came when there was no room for its file.
    has_deferred: bool,
    /// What the channel had no room for.
    parked: Option<(Option<FileId>, Bytes)>,
}

impl<S: Store> Files<S> {
    /// Joins a channel. Nothing is received until [`receive`](Self::receive) says so.
    pub fn join(node: &mut dyn Access, spec: ChannelSpec, store: S) -> Result<Self, JoinError> {
        let (drafts, neighbours, publishers, question) = Default::default();
        Ok(Self {
            channel: node.join(spec)?,
            rng: ChaCha8Rng::from_seed(node.random_seed()),
            shelf: Shelf::new(store),
            drafts,
            has_hashed: false,
            neighbours,
            claimed: node.now(),
            limit: None,
            publishers,
            charter: None,
            is_connected: false,
            question,
            has_deferred: false,
            parked: None,
        })
    }

    /// Saves each file of up to `max_size` bytes, earlier ones too.
    pub fn receive(self, max_size: u64) -> Self {
        Self { limit: Some(max_size), ..self }
    }

    /// Ignores the files of all but these. With none, anyone's are taken.
    pub fn only_from(self, publishers: impl IntoIterator<Item = PeerId>) -> Self {
        Self { publishers: publishers.into_iter().collect(), ..self }
    }

    /// The channel.
    pub fn channel(&self) -> ChannelId {
        self.channel
    }

    /// The store.
    pub fn store(&mut self) -> &mut S {
        &mut self.shelf.store
    }

    /// Starts to hash a file of the store, and then publishes it. It must not change while it is shared.
    pub fn publish(
        &mut self,
        name: impl Into<String>,
        size: u64,
        file: S::File,
    ) -> Result<(), FileError<S::Error>> {
        match name.into() {
            name if !is_plain_name(&name) => return Err(FileError::Name),
            _ if size > MAX_FILE_SIZE => {
                return Err(FileError::TooLarge { size, limit: MAX_FILE_SIZE });
            }
            _ if self.drafts.len() >= MAX_FILES => return Err(FileError::TooMany),
            name => self.drafts.push_back(Draft::new(name, size, file)),
        }
        Ok(())
    }

    /// Returns false if the manifest is of no use, now or later.
    fn on_manifest(&mut self, now: Instant, manifest: Signed<Manifest>) -> bool {
        let publisher = manifest.publisher;
        // Neighbours pass manifests on, so the channel's own check of roles is not enough.
        let is_wanted = (self.publishers.is_empty() || self.publishers.contains(&publisher))
            && self.charter.as_ref().is_none_or(|it| it.may_publish(publisher))
            && manifest.channel == *self.channel.as_bytes()
            && manifest.is_well_formed();
        let Some(limit) = self.limit.filter(|_| is_wanted && manifest.is_valid()) else {
            return false;
        };
        self.has_deferred |= !self.shelf.receive(now, manifest, limit);
        true
    }

    fn on_broadcast(
        &mut self,
        now: Instant,
        me: PeerId,
        origin: PeerId,
        (note, body): (Note, Bytes),
    ) {
        let transfers = &mut self.shelf.transfers;
        match note {
            Note::Manifest(manifest) => {
                let FileInfo { id, publisher, .. } = manifest.info();
                let is_genuine = if self.shelf.knows(id) {
                    manifest.is_valid()
                } else {
                    self.on_manifest(now, manifest)
                };
                if let Some(transfer) = self.shelf.transfers.get_mut(&id).filter(|_| is_genuine) {
                    transfer.on_announcement(now, origin == publisher);
                }
            }
            Note::Piece(file, piece) => {
                if let Some(transfer) = transfers.get_mut(&file) {
                    transfer.on_broadcast(now, piece, origin, me);
                }
                self.shelf.put(now, file, piece, &body);
            }
            Note::Holds(file) => self.shelf.on_holder(file, origin),
            Note::Ask(known) => {
                let known = BTreeSet::from_iter(known);
                let others = transfers.iter_mut().filter(|(file, _)| !known.contains(file));
                others.for_each(|(_, transfer)| transfer.on_ask(now, &mut self.rng));
            }
            Note::Need(file, pieces) => {
                if let Some(transfer) = transfers.get_mut(&file) {
                    transfer.on_need(now, &mut self.rng, pieces);
                }
            }
            Note::Hello { .. } | Note::Has { .. } | Note::Fetch(_) | Note::Lacks(_) => {}
        }
    }

    fn on_direct(&mut self, now: Instant, from: PeerId, (note, body): (Note, Bytes)) {
        let mut neighbour = self.neighbours.remove(&from).unwrap_or_else(|| Neighbour::new(now));
        match note {
            Note::Hello { is_reply } => {
                neighbour.on_hello(is_reply, self.shelf.transfers.keys().copied())
            }
            Note::Has { file, prefix, is_saved } => {
                neighbour.on_claim(file, prefix);
                if is_saved {
                    self.shelf.on_holder(file, from);
                }
            }
            Note::Fetch(part) => neighbour.on_request(part),
            Note::Lacks(file) => neighbour.disbelieve(file),
            Note::Manifest(manifest) => {
                let file = manifest.info().id;
                if neighbour.on_answer(now, (file, None))
                    && !self.shelf.knows(file)
                    && !self.on_manifest(now, manifest)
                {
                    neighbour.disbelieve(file);
                }
            }
            Note::Piece(file, piece) => {
                neighbour.on_answer(now, (file, Some(piece)));
                if self.shelf.put(now, file, piece, &body) == Outcome::Wrong {
                    neighbour.rest(now);
                }
            }
            Note::Holds(_) | Note::Ask(_) | Note::Need(..) => {}
        }
        self.neighbours.insert(from, neighbour);
    }

    /// Returns whether there was anything to hash.
    fn hash_some(&mut self, node: &dyn Access) -> bool {
        let Some(mut draft) = self.drafts.pop_front() else { return false };
        match draft.hash_some(&mut self.shelf.store, BUDGET) {
            Err(error) => {
                self.shelf.events.push_back(FileEvent::Failed { name: draft.name, id: None, error })
            }
            Ok(()) if draft.done() < draft.size => self.drafts.push_front(draft),
            Ok(()) => self.shelf.publish(node.now(), draft.sign(node, self.channel)),
        }
        self.has_hashed = true;
        true
    }

    /// Asks each neighbour for what it has and nobody has been asked for.
    fn fetch(&mut self, now: Instant, has_room: bool) {
        let mut asked: BTreeSet<_> =
            self.neighbours.values().flat_map(|it| it.asked.clone()).collect();
        for neighbour in self.neighbours.values_mut() {
            let room = neighbour.room(now);
            let parts = neighbour.claims().flat_map(|(file, prefix)| {
                let transfer = self.shelf.transfers.get(&file).into_iter();
                let pieces = transfer.flat_map(move |it| it.wanted(now, prefix).map(Some));
                let manifest = (has_room && !self.shelf.knows(file)).then_some(None);
                pieces.chain(manifest).map(move |piece| (file, piece))
            });
            let parts: Vec<_> = parts.filter(|&part| asked.insert(part)).take(room).collect();
            parts.into_iter().for_each(|part| neighbour.ask(now, part));
        }
    }

    /// Sends the neighbours what they are due. Returns whether there may be more.
    fn serve(&mut self, node: &mut dyn Access) -> bool {
        let (now, shelf, mut has_more) = (node.now(), &mut self.shelf, false);
        for (&peer, neighbour) in &mut self.neighbours {
            has_more |= (0..BUDGET).all(|_| {
                let Some(payload) =
                    neighbour.parked.take().or_else(|| next_for(now, neighbour, shelf))
                else {
                    return false;
                };
                if let Err(PublishError::Full(payload)) = node.send_to(self.channel, peer, payload)
                {
                    neighbour.parked = Some(payload);
                }
                neighbour.parked.is_none()
            });
        }
        has_more
    }

    /// With the file that fails if it cannot be sent.
    fn next_broadcast(&mut self, now: Instant) -> Option<(Option<FileId>, Bytes)> {
        if self.question.take(now) {
            return Some((None, Note::Ask(self.shelf.known()).to_payload(&[])));
        }
        for (&file, transfer) in self.shelf.transfers.iter_mut().filter(|it| it.1.is_waiting()) {
            let is_fetching =
                self.neighbours.values().flat_map(|it| &it.asked).any(|it| it.0 == file);
            if let Some(note) = transfer.poll_note(now, &mut self.rng, is_fetching) {
                return Some((transfer.is_broadcasting().then_some(file), note.to_payload(&[])));
            }
        }
        let (file, is_ours, piece) = self
            .shelf
            .transfers
            .iter_mut()
            .find_map(|(&file, it)| Some((file, it.is_broadcasting(), it.poll_piece(now)?)))?;
        if is_ours {
            self.shelf.touch(file);
        }
        Some((is_ours.then_some(file), self.shelf.get(file, piece)?))
    }

    /// Returns whether there may be more.
    fn broadcast(&mut self, node: &mut dyn Access) -> bool {
        (0..BUDGET).all(|_| {
            let Some((file, payload)) =
                self.parked.take().or_else(|| self.next_broadcast(node.now()))
            else {
                return false;
            };
            match (node.publish(self.channel, payload), file) {
                (Err(PublishError::Full(payload)), _) => self.parked = Some((file, payload)),
                (Err(error), Some(file)) => self.shelf.fail(file, FileError::Publish(error)),
                // A spectator has only its neighbours.
                _ => {}
            }
            self.parked.is_none()
        })
    }

    fn ask_around(&mut self, now: Instant) {
        if self.limit.is_some() {
            self.question.request(now + ASK_AFTER);
        }
    }
}

fn next_for<S: Store>(
    now: Instant,
    neighbour: &mut Neighbour,
    shelf: &mut Shelf<S>,
) -> Option<Bytes> {
    let claim = |neighbour: &mut Neighbour| {
        core::iter::from_fn(|| neighbour.untold.pop_first())
            .find_map(|it| shelf.transfers.get(&it))
            .map(Transfer::claim)
    };
    if let Some(note) = neighbour.poll_note(now).or_else(|| claim(neighbour)) {
        return Some(note.to_payload(&[]));
    }
    let (file, piece) = neighbour.requests.pop_front()?;
    let answer = match piece {
        Some(piece) => shelf.get(file, piece),
        None => shelf
            .transfers
            .get(&file)
            .map(|it| Note::Manifest(it.pieces.manifest.clone()).to_payload(&[])),
    };
    answer.or_else(|| Some(Note::Lacks(file).to_payload(&[])))
}

impl<S: Store> App for Files<S> {
    type Event = FileEvent<S::Error>;

    fn handle(
        &mut self,
        node: &mut dyn Access,
        channel: ChannelId,
        event: Event,
    ) -> Option<Output<Self::Event>> {
        let now = node.now();
        match &event {
            _ if channel != self.channel => {}
            Event::Message(it) if Note::is_tagged(&it.payload) => {
                self.on_broadcast(now, node.peer_id(), it.origin, Note::from_payload(&it.payload)?);
                return None;
            }
            Event::Direct(it) if Note::is_tagged(&it.payload) => {
                self.on_direct(now, it.from, Note::from_payload(&it.payload)?);
                return None;
            }
            Event::Status(status) => {
                let was_connected =
                    core::mem::replace(&mut self.is_connected, status.is_connected());
                if self.is_connected && !was_connected {
                    self.ask_around(now);
                }
            }
            Event::Gap(_) => self.ask_around(now),
            Event::Charter(charter) => self.charter = Some(charter.clone()),
            _ => {}
        }
        Some(Output::Channel(channel, event))
    }

    fn advance(&mut self, node: &mut dyn Access) -> Option<Instant> {
        let (now, peers) = (node.now(), node.neighbours(self.channel));
        self.neighbours.retain(|peer, _| peers.contains(peer));
        for peer in peers {
            self.neighbours.entry(peer).or_insert_with(|| Neighbour::new(now));
        }
        let mut has_more =
            self.hash_some(node) | self.shelf.work(now, BUDGET) | self.broadcast(node);

        let has_room = self.limit.is_some() && self.shelf.has_room(now);
        if has_room && core::mem::take(&mut self.has_deferred) {
            self.ask_around(now);
        }
        if now - self.claimed >= TICK && !self.shelf.unclaimed.is_empty() {
            let files = core::mem::take(&mut self.shelf.unclaimed);
            self.neighbours.values_mut().for_each(|it| it.tell_of(&files));
            self.claimed = now;
        }
        self.fetch(now, has_room);
        has_more |= self.serve(node);

        let is_waiting = self.question.is_pending()
            || self.has_deferred
            || !self.shelf.unclaimed.is_empty()
            || self.shelf.transfers.values().any(Transfer::is_waiting)
            || self.neighbours.values().any(|it| it.is_waiting(now));
        has_more.then_some(now).or(is_waiting.then_some(now + TICK))
    }

    fn poll_event(&mut self) -> Option<Self::Event> {
        self.shelf.poll_event().or_else(|| {
            let draft = self.drafts.front().filter(|_| core::mem::take(&mut self.has_hashed))?;
            Some(FileEvent::Hashing { done: draft.done(), size: draft.size })
        })
    }
}

impl<S: Store> fmt::Debug for Files<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Files").field(&self.channel).finish()
    }
}
