//! Publishing files to every member of a channel.
//!
//! A publisher broadcasts a signed manifest and then the file's hashed pieces, so its upload does not grow
//! with the audience. A member that lacks pieces fetches them from its neighbours, and if none has them, it
//! asks the whole channel.

// A file of our own is a `Draft` while it is hashed, and then `Published`. Another's is `Receiving`, and then
// `Saved`. No piece is stored or sent unless it matches the signed manifest.
//
// Start with `manifest.rs` and `message.rs`, and then `Files::advance`. `transfer_table.rs` has every file,
// `transfer.rs` decides what is broadcast about one, and `exchange.rs` deals with neighbours.

mod event;
mod exchange;
mod manifest;
mod message;
mod neighbour;
mod pieces;
mod repeat_timer;
mod store;
mod transfer;
mod transfer_table;

use alloc::{
    collections::{BTreeSet, VecDeque},
    string::String,
};
use core::{fmt, mem, time::Duration};

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use tracing::debug;

pub use self::{
    event::{FileError, FileEvent},
    manifest::{FileId, FileInfo, MAX_FILE_SIZE},
    store::{Memory, MemoryFull, Store},
};
use self::{
    exchange::Exchange,
    manifest::{MAX_FILES, Manifest, is_plain_name},
    message::{FileMessage, Part},
    pieces::{Draft, PutOutcome},
    repeat_timer::RepeatTimer,
    transfer::Transfer,
    transfer_table::TransferTable,
};
use super::{
    access::Access,
    app::{App, Output},
    format::{Payload, Signed},
};
use crate::{
    Bytes, ChannelId, ChannelSpec, Charter, Event, Instant, JoinError, PeerId, Priority,
    PublishError,
};

/// The pieces that one call reads for each purpose.
const BUDGET: usize = 32;
/// How often timers are looked at while any runs, and neighbours are told of progress.
const TICK: Duration = Duration::from_millis(100);
/// How long the neighbours have to name the files, before the channel is asked for the rest.
const ASK_AFTER: Duration = Duration::from_secs(1);

/// A payload for the whole channel.
struct Broadcast {
    payload: Bytes,
    /// The file that fails if the channel refuses this: one that this member is in the middle of publishing.
    essential_to: Option<FileId>,
}

/// What became of the manifest of a file that was not known.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ManifestOutcome {
    /// The file is being received, waits for room, or was refused with a reason for the user.
    Considered,
    /// The manifest is of no use, now or later.
    Ignored,
}

/// A member that sends and receives files.
pub struct Files<S: Store> {
    channel: ChannelId,
    rng: ChaCha8Rng,
    table: TransferTable<S>,
    /// Our files that are being hashed, one at a time.
    drafts: VecDeque<Draft<S>>,
    /// Whether the user is due a `Hashing` event.
    has_unreported_hashing: bool,
    exchange: Exchange,
    /// When the neighbours were last told of progress.
    last_advertised: Instant,
    /// The largest file that is received, if any is.
    max_size: Option<u64>,
    /// Whose files are received. If it is empty, anyone's are.
    publishers: BTreeSet<PeerId>,
    charter: Option<Charter>,
    is_connected: bool,
    /// When to ask the channel for the manifests that this member may have missed.
    ask_timer: RepeatTimer,
    /// Whether a manifest came when there was no room for its file.
    has_deferred: bool,
    /// What the channel had no room for. It goes first.
    parked: Option<Broadcast>,
}

impl<S: Store> Files<S> {
    /// Joins a channel, at [bulk](Priority::Bulk) priority. Nothing is received until [`receive`](Self::receive) says so.
    pub fn join(node: &mut dyn Access, spec: ChannelSpec, store: S) -> Result<Self, JoinError> {
        Ok(Self {
            channel: node.join(spec.priority(Priority::Bulk))?,
            rng: ChaCha8Rng::from_seed(node.random_seed()),
            table: TransferTable::new(store),
            drafts: VecDeque::new(),
            has_unreported_hashing: false,
            exchange: Exchange::default(),
            last_advertised: node.now(),
            max_size: None,
            publishers: BTreeSet::new(),
            charter: None,
            is_connected: false,
            ask_timer: RepeatTimer::default(),
            has_deferred: false,
            parked: None,
        })
    }

    /// Saves each file of up to `max_size` bytes, earlier ones too.
    pub fn receive(self, max_size: u64) -> Self {
        Self { max_size: Some(max_size), ..self }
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
        &mut self.table.store
    }

    /// Starts to hash a file of the store, and then publishes it. It must not change while it is shared.
    pub fn publish(
        &mut self,
        name: impl Into<String>,
        size: u64,
        file: S::File,
    ) -> Result<(), FileError<S::Error>> {
        let name = name.into();
        if !is_plain_name(&name) {
            return Err(FileError::Name);
        }
        if size > MAX_FILE_SIZE {
            return Err(FileError::TooLarge { size, limit: MAX_FILE_SIZE });
        }
        if self.drafts.len() >= MAX_FILES {
            return Err(FileError::TooMany);
        }
        self.drafts.push_back(Draft::new(name, size, file));
        Ok(())
    }

    /// Neighbours pass manifests on, so the channel's own check of roles is not enough.
    fn receives_from(&self, publisher: PeerId) -> bool {
        (self.publishers.is_empty() || self.publishers.contains(&publisher))
            && self.charter.as_ref().is_none_or(|charter| charter.may_publish(publisher))
    }

    fn on_new_manifest(&mut self, now: Instant, manifest: Signed<Manifest>) -> ManifestOutcome {
        let publisher = manifest.publisher;
        let Some(max_size) = self.max_size else {
            debug!(?publisher, "dropped a manifest: this member receives no files");
            return ManifestOutcome::Ignored;
        };
        if !self.receives_from(publisher) {
            debug!(?publisher, "dropped a manifest: this publisher's files are not taken");
            return ManifestOutcome::Ignored;
        }
        if manifest.channel != *self.channel.as_bytes()
            || !manifest.is_well_formed()
            || !manifest.is_valid()
        {
            debug!(?publisher, "dropped a manifest: it is another channel's, malformed or forged");
            return ManifestOutcome::Ignored;
        }
        if self.table.receive(now, manifest, max_size).is_err() {
            debug!(?publisher, "put off a file: there is no room for it");
            self.has_deferred = true;
        }
        ManifestOutcome::Considered
    }

    /// `origin` has broadcast a manifest.
    fn on_announcement(&mut self, now: Instant, origin: PeerId, manifest: Signed<Manifest>) {
        let FileInfo { id, publisher, .. } = manifest.info();
        let is_genuine = if self.table.knows(id) {
            manifest.is_valid()
        } else {
            self.on_new_manifest(now, manifest) == ManifestOutcome::Considered
        };
        if is_genuine && let Some(transfer) = self.table.transfers.get_mut(&id) {
            transfer.on_announcement(now, origin == publisher);
        }
    }

    fn on_broadcast(&mut self, now: Instant, me: PeerId, origin: PeerId, payload: &Bytes) {
        let Some((message, body)) = FileMessage::from_payload(payload) else {
            debug!(?origin, "dropped a broadcast about files: it is malformed");
            return;
        };
        match message {
            FileMessage::Manifest(manifest) => self.on_announcement(now, origin, manifest),
            FileMessage::Piece(file, piece) => {
                if let Some(transfer) = self.table.transfers.get_mut(&file) {
                    transfer.on_broadcast(now, piece, origin, me);
                }
                self.table.put(now, file, piece, &body);
            }
            FileMessage::Holds(file) => self.table.on_holder(file, origin),
            FileMessage::Ask(known) => {
                let known = BTreeSet::from_iter(known);
                for (file, transfer) in &mut self.table.transfers {
                    if !known.contains(file) {
                        transfer.on_ask(now, &mut self.rng);
                    }
                }
            }
            FileMessage::Need(file, pieces) => {
                if let Some(transfer) = self.table.transfers.get_mut(&file) {
                    transfer.on_need(now, &mut self.rng, pieces);
                }
            }
            FileMessage::Hello { .. }
            | FileMessage::Has { .. }
            | FileMessage::Fetch(_)
            | FileMessage::Lacks(_) => {
                debug!(?origin, "dropped a broadcast about files: its kind is only for neighbours");
            }
        }
    }

    fn on_direct(&mut self, now: Instant, from: PeerId, payload: &Bytes) {
        let Some((message, body)) = FileMessage::from_payload(payload) else {
            debug!(?from, "dropped a direct message about files: it is malformed");
            return;
        };
        let neighbour = self.exchange.neighbour(now, from);
        match message {
            FileMessage::Hello { is_reply } => {
                neighbour.on_hello(is_reply, self.table.transfers.keys().copied())
            }
            FileMessage::Has { file, prefix, is_saved } => {
                neighbour.on_claim(file, prefix);
                if is_saved {
                    self.table.on_holder(file, from);
                }
            }
            FileMessage::Fetch(part) => neighbour.on_request(part),
            FileMessage::Lacks(file) => neighbour.forget_claim(file),
            FileMessage::Manifest(manifest) => {
                let file = manifest.info().id;
                let was_asked = neighbour.on_answer(now, Part::manifest(file));
                if !was_asked || self.table.knows(file) {
                    debug!(
                        ?from,
                        ?file,
                        was_asked,
                        "dropped a manifest: it was not asked for, or is known"
                    );
                    return;
                }
                if self.on_new_manifest(now, manifest) == ManifestOutcome::Ignored {
                    self.exchange.neighbour(now, from).forget_claim(file);
                }
            }
            FileMessage::Piece(file, piece) => {
                neighbour.on_answer(now, Part::piece(file, piece));
                if self.table.put(now, file, piece, &body) == PutOutcome::Mismatch {
                    neighbour.cool_off(now, "it sent a wrong piece");
                }
            }
            FileMessage::Holds(_) | FileMessage::Ask(_) | FileMessage::Need(..) => {
                debug!(
                    ?from,
                    "dropped a direct message about files: its kind is only for broadcast"
                );
            }
        }
    }

    /// Hashes more of the first draft, and publishes it if that is all. Returns whether there was one.
    fn hash_some(&mut self, node: &dyn Access) -> bool {
        let Some(mut draft) = self.drafts.pop_front() else { return false };
        match draft.hash_some(&mut self.table.store, BUDGET) {
            Err(error) => {
                debug!(name = ?draft.name, reason = error.reason(), "gave up hashing a file");
                self.table.events.push_back(FileEvent::Failed {
                    name: draft.name,
                    id: None,
                    error,
                });
            }
            Ok(()) if draft.bytes_hashed() < draft.size => self.drafts.push_front(draft),
            Ok(()) => self.table.publish(node.now(), draft.sign(node, self.channel)),
        }
        self.has_unreported_hashing = true;
        true
    }

    /// What the channel is sent next: what was parked, our `Ask`, messages about single files, then pieces.
    fn next_broadcast(&mut self, now: Instant) -> Option<Broadcast> {
        if let Some(parked) = self.parked.take() {
            return Some(parked);
        }
        if self.ask_timer.take_due(now) {
            let payload = FileMessage::Ask(self.table.known()).to_payload(&[]);
            return Some(Broadcast { payload, essential_to: None });
        }
        for (&file, transfer) in &mut self.table.transfers {
            if !transfer.is_waiting() {
                continue;
            }
            let is_fetching = self.exchange.is_fetching(file);
            if let Some(message) = transfer.poll_message(now, &mut self.rng, is_fetching) {
                let essential_to = transfer.is_broadcasting().then_some(file);
                return Some(Broadcast { payload: message.to_payload(&[]), essential_to });
            }
        }
        self.next_piece_broadcast(now)
    }

    fn next_piece_broadcast(&mut self, now: Instant) -> Option<Broadcast> {
        for (&file, transfer) in &mut self.table.transfers {
            // Read first, since taking the last piece ends the broadcast.
            let is_publishing = transfer.is_broadcasting();
            let Some(piece) = transfer.poll_piece(now) else { continue };
            if is_publishing {
                self.table.mark_progress(file);
            }
            let payload = self.table.piece_payload(file, piece)?;
            return Some(Broadcast { payload, essential_to: is_publishing.then_some(file) });
        }
        None
    }

    /// Returns whether there may be more to broadcast.
    fn broadcast_some(&mut self, node: &mut dyn Access) -> bool {
        for _ in 0..BUDGET {
            let Some(Broadcast { payload, essential_to }) = self.next_broadcast(node.now()) else {
                return false;
            };
            match (node.publish(self.channel, payload), essential_to) {
                (Ok(_), _) => {}
                (Err(PublishError::Full(payload)), _) => {
                    self.parked = Some(Broadcast { payload, essential_to });
                    return false;
                }
                (Err(error), Some(file)) => self.table.fail(file, FileError::Publish(error)),
                // A spectator may not publish, and has only its neighbours.
                (Err(error), None) => {
                    debug!(%error, "dropped our broadcast about files: the channel refused it")
                }
            }
        }
        true
    }

    fn ask_for_missed_files(&mut self, now: Instant) {
        if self.max_size.is_some() {
            self.ask_timer.request(now + ASK_AFTER);
        }
    }

    fn advertise_progress(&mut self, now: Instant) {
        if now - self.last_advertised >= TICK && !self.table.unadvertised.is_empty() {
            let files = mem::take(&mut self.table.unadvertised);
            self.exchange.advertise(&files);
            self.last_advertised = now;
        }
    }

    /// Whether time alone can change anything.
    fn is_waiting(&self, now: Instant) -> bool {
        self.ask_timer.is_pending()
            || self.has_deferred
            || !self.table.unadvertised.is_empty()
            || self.table.transfers.values().any(Transfer::is_waiting)
            || self.exchange.is_waiting(now)
    }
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
            Event::Message(message) if FileMessage::is_tagged(&message.payload) => {
                self.on_broadcast(now, node.peer_id(), message.origin, &message.payload);
                return None;
            }
            Event::Direct(direct) if FileMessage::is_tagged(&direct.payload) => {
                self.on_direct(now, direct.from, &direct.payload);
                return None;
            }
            Event::Status(status) => {
                if status.is_connected() && !self.is_connected {
                    self.ask_for_missed_files(now);
                }
                self.is_connected = status.is_connected();
            }
            Event::Gap(_) => self.ask_for_missed_files(now),
            Event::Charter(charter) => self.charter = Some(charter.clone()),
            _ => {}
        }
        Some(Output::Channel(channel, event))
    }

    fn advance(&mut self, node: &mut dyn Access) -> Option<Instant> {
        let now = node.now();
        self.exchange.set_neighbours(now, &node.neighbours(self.channel));
        let has_hashed = self.hash_some(node);
        let has_checked_or_saved = self.table.check_or_save(now, BUDGET);
        let has_more_to_broadcast = self.broadcast_some(node);

        let wants_new_files = self.max_size.is_some() && self.table.has_room(now);
        if wants_new_files && self.has_deferred {
            self.has_deferred = false;
            self.ask_for_missed_files(now);
        }
        self.advertise_progress(now);
        self.exchange.fetch(now, &self.table, wants_new_files);
        let has_more_to_serve = self.exchange.serve(node, self.channel, &mut self.table, BUDGET);

        if has_hashed || has_checked_or_saved || has_more_to_broadcast || has_more_to_serve {
            Some(now)
        } else if self.is_waiting(now) {
            Some(now + TICK)
        } else {
            None
        }
    }

    fn poll_event(&mut self) -> Option<Self::Event> {
        if let Some(event) = self.table.poll_event() {
            return Some(event);
        }
        let draft = self.drafts.front()?;
        if !self.has_unreported_hashing {
            return None;
        }
        self.has_unreported_hashing = false;
        Some(FileEvent::Hashing { done: draft.bytes_hashed(), size: draft.size })
    }
}

impl<S: Store> fmt::Debug for Files<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Files").field(&self.channel).finish()
    }
}
