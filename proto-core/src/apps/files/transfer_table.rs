//! The files that a member has or is getting, their store, and what its user is told of them.

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use tracing::{debug, trace};

use super::super::format::{Payload, Signed};
use super::{
    event::{FileError, FileEvent},
    manifest::{FileId, FileInfo, MAX_FILES, Manifest, is_plain_name},
    message::FileMessage,
    pieces::{Pieces, PutOutcome},
    repeat_timer::MIN_REPEAT_INTERVAL,
    store::Store,
    transfer::{Stage, Transfer},
};
use crate::{Bytes, Instant, PeerId};

const MAX_RECEIVING: usize = 64;
/// Of the files in one pool. The hashes of this much take 68 MiB.
const MAX_TOTAL_SIZE: u64 = 128 << 30;
const MAX_DISMISSED: usize = 4 * MAX_FILES;
/// A file that has not grown for so long gives up its place to another.
const STALLED_AFTER: Duration = Duration::from_secs(60);

/// Files are counted in two pools, so that manifests alone cannot displace what has been saved.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pool {
    Receiving,
    Whole,
}

impl Pool {
    fn of<S: Store>(transfer: &Transfer<S>) -> Self {
        if transfer.is_receiving() { Self::Receiving } else { Self::Whole }
    }

    fn max_files(self) -> usize {
        match self {
            Self::Receiving => MAX_RECEIVING,
            Self::Whole => MAX_FILES,
        }
    }
}

/// A file must wait until there is room to receive it.
pub struct NoRoom;

pub struct TransferTable<S: Store> {
    pub store: S,
    pub transfers: BTreeMap<FileId, Transfer<S>>,
    /// Files that were refused, failed or were put aside when saved, newest first. They are not fetched again.
    dismissed: VecDeque<FileId>,
    pub events: VecDeque<FileEvent<S::Error>>,
    /// Files of which the user is due a `Progress` event.
    unreported_progress: BTreeSet<FileId>,
    /// Files of which the user is due a `Holders` event.
    unreported_holders: BTreeSet<FileId>,
    /// Files that have changed since the neighbours were told.
    pub unadvertised: BTreeSet<FileId>,
    /// A file did not fit, so none is asked for until then.
    full_until: Instant,
}

impl<S: Store> TransferTable<S> {
    pub fn new(store: S) -> Self {
        Self {
            store,
            transfers: BTreeMap::new(),
            dismissed: VecDeque::new(),
            events: VecDeque::new(),
            unreported_progress: BTreeSet::new(),
            unreported_holders: BTreeSet::new(),
            unadvertised: BTreeSet::new(),
            full_until: Instant::ZERO,
        }
    }

    pub fn knows(&self, file: FileId) -> bool {
        self.transfers.contains_key(&file) || self.dismissed.contains(&file)
    }

    pub fn known(&self) -> Vec<FileId> {
        self.transfers.keys().chain(&self.dismissed).copied().collect()
    }

    /// Has the user and the neighbours told how far a file has come.
    pub fn mark_progress(&mut self, file: FileId) {
        self.unreported_progress.insert(file);
        self.unadvertised.insert(file);
    }

    fn dismiss(&mut self, file: FileId) {
        self.dismissed.truncate(MAX_DISMISSED - 1);
        self.dismissed.push_front(file);
    }

    fn refuse(&mut self, info: FileInfo, error: FileError<S::Error>) {
        debug!(file = ?info.id, reason = error.reason(), "gave up a file");
        self.dismiss(info.id);
        self.events.push_back(FileEvent::Failed { name: info.name, id: Some(info.id), error });
    }

    /// Ends a transfer. A file that has been saved is its user's to change or move, so it only stops being supplied.
    pub fn fail(&mut self, file: FileId, error: FileError<S::Error>) {
        self.unreported_progress.remove(&file);
        self.unreported_holders.remove(&file);
        let Some(transfer) = self.transfers.remove(&file) else { return };
        if transfer.is_saved() {
            debug!(?file, reason = error.reason(), "stopped supplying a saved file");
            self.dismiss(file);
        } else {
            self.refuse(transfer.pieces.info, error);
        }
    }

    /// Whether another file can be started, if need be in the place of a stalled one.
    pub fn has_room(&self, now: Instant) -> bool {
        let active = self.transfers.values().filter(|transfer| {
            transfer.is_receiving() && now - transfer.last_progress < STALLED_AFTER
        });
        self.events.len() < MAX_FILES && self.full_until <= now && active.count() < MAX_RECEIVING
    }

    /// Gives up stalled or saved files until `pool` is within its limits, counting one more file of `added_size`
    /// if that is given. Returns whether it succeeded.
    fn make_room(&mut self, now: Instant, pool: Pool, added_size: Option<u64>) -> bool {
        loop {
            let pooled = self.transfers.values().filter(|transfer| Pool::of(transfer) == pool);
            let sizes = pooled.clone().map(|transfer| transfer.pieces.info.size).chain(added_size);
            if sizes.clone().count() <= pool.max_files() && sizes.sum::<u64>() <= MAX_TOTAL_SIZE {
                return true;
            }
            let expendable = pooled.filter(|transfer| match transfer.stage {
                Stage::Receiving => now - transfer.last_progress >= STALLED_AFTER,
                Stage::Saved => true,
                Stage::Published { .. } => false,
            });
            let Some(oldest) = expendable.min_by_key(|transfer| transfer.last_progress) else {
                return false;
            };
            self.fail(oldest.pieces.info.id, FileError::Stalled);
        }
    }

    /// Starts to receive a file, or refuses it for good and tells the user why.
    pub fn receive(
        &mut self,
        now: Instant,
        manifest: Signed<Manifest>,
        max_size: u64,
    ) -> Result<(), NoRoom> {
        let info = manifest.info();
        let size = info.size;
        if !self.has_room(now) {
            return Err(NoRoom);
        }
        if !is_plain_name(&info.name) {
            self.refuse(info, FileError::Name);
            return Ok(());
        }
        if size > max_size {
            self.refuse(info, FileError::TooLarge { size, limit: max_size });
            return Ok(());
        }
        if !self.make_room(now, Pool::Receiving, Some(size)) {
            self.full_until = now + MIN_REPEAT_INTERVAL;
            return Err(NoRoom);
        }
        match self.store.open(&info) {
            Ok((file, stored)) => {
                debug!(file = ?info.id, size, stored, publisher = ?info.publisher, "receiving a file");
                let pieces = Pieces::new(manifest, file, stored);
                self.transfers.insert(info.id, Transfer::new(now, pieces, Stage::Receiving));
                self.unadvertised.insert(info.id);
                self.events.push_back(FileEvent::Incoming(info));
            }
            Err(error) => self.refuse(info, FileError::Store(error)),
        }
        Ok(())
    }

    pub fn publish(&mut self, now: Instant, pieces: Pieces<S>) {
        let info = pieces.info.clone();
        if !self.make_room(now, Pool::Whole, Some(info.size)) {
            return self.refuse(info, FileError::TooMany);
        }
        debug!(file = ?info.id, size = info.size, "publishing a file");
        let stage = Stage::Published { next: 0, holders: BTreeSet::new() };
        self.transfers.insert(info.id, Transfer::new(now, pieces, stage));
        self.unadvertised.insert(info.id);
        self.events.push_back(FileEvent::Published(info));
    }

    /// Stores a piece that has come, if it is needed and matches its hash.
    pub fn put(&mut self, now: Instant, file: FileId, piece: usize, bytes: &[u8]) -> PutOutcome {
        let Some(transfer) = self.transfers.get_mut(&file) else {
            trace!(?file, piece, "dropped a piece: its file is not being received");
            return PutOutcome::Ignored;
        };
        let outcome = match transfer.pieces.put(&mut self.store, piece, bytes) {
            Ok(outcome) => outcome,
            Err(error) => {
                self.fail(file, error);
                return PutOutcome::Ignored;
            }
        };
        match outcome {
            PutOutcome::Taken => {
                transfer.on_progress(now);
                self.mark_progress(file);
            }
            PutOutcome::Ignored => {
                trace!(?file, piece, "dropped a piece: it is held, or its page is not")
            }
            PutOutcome::Mismatch => {
                debug!(?file, piece, "dropped a piece: it does not match its hash")
            }
        }
        outcome
    }

    /// The message with a piece, if that is held. The file fails if the piece cannot be read.
    pub fn piece_payload(&mut self, file: FileId, piece: usize) -> Option<Bytes> {
        let pieces = &mut self.transfers.get_mut(&file)?.pieces;
        if !pieces.has(piece) {
            return None;
        }
        match pieces.get(&mut self.store, piece) {
            Ok(bytes) => Some(FileMessage::Piece(file, piece).to_payload(&bytes)),
            Err(error) => {
                self.fail(file, error);
                None
            }
        }
    }

    pub fn manifest_payload(&self, file: FileId) -> Option<Bytes> {
        let manifest = self.transfers.get(&file)?.pieces.manifest.clone();
        Some(FileMessage::Manifest(manifest).to_payload(&[]))
    }

    pub fn on_holder(&mut self, file: FileId, peer: PeerId) {
        let Some(transfer) = self.transfers.get_mut(&file) else { return };
        if transfer.add_holder(peer) {
            self.unreported_holders.insert(file);
        }
    }

    /// Checks some of what an earlier attempt stored, or saves a file. Returns whether it did either.
    pub fn check_or_save(&mut self, now: Instant, max_chunks: usize) -> bool {
        let ready = self.transfers.values_mut().find(|transfer| {
            transfer.is_receiving() && (transfer.pieces.is_whole() || transfer.pieces.is_checking())
        });
        let Some(transfer) = ready else { return false };
        transfer.on_progress(now);
        let pieces = &mut transfer.pieces;
        let file = pieces.info.id;
        if !pieces.is_whole() {
            match pieces.check_some(&mut self.store, max_chunks) {
                Ok(()) => self.mark_progress(file),
                Err(error) => self.fail(file, error),
            }
            return true;
        }
        match self.store.finish(&mut pieces.file, &pieces.info) {
            Ok(name) => {
                debug!(?file, "saved a file");
                self.events.push_back(FileEvent::Saved { info: pieces.info.clone(), name });
                transfer.on_saved(now);
                self.unadvertised.insert(file);
                self.unreported_progress.remove(&file);
                // The file has moved to this pool, which may now be over its limits.
                self.make_room(now, Pool::Whole, None);
            }
            Err(error) => self.fail(file, FileError::Store(error)),
        }
        true
    }

    pub fn poll_event(&mut self) -> Option<FileEvent<S::Error>> {
        if let Some(event) = self.events.pop_front() {
            return Some(event);
        }
        if let Some(id) = self.unreported_holders.pop_first()
            && let Stage::Published { holders, .. } = &self.transfers.get(&id)?.stage
        {
            return Some(FileEvent::Holders { id, count: holders.len() });
        }
        let id = self.unreported_progress.pop_first()?;
        let Transfer { pieces, stage, .. } = self.transfers.get(&id)?;
        let done = match *stage {
            Stage::Published { next, .. } => pieces.bytes_before(next),
            _ => pieces.bytes_held,
        };
        Some(FileEvent::Progress { id, done, size: pieces.info.size })
    }
}
