//! The files that a member has or is getting, their store, and what its user is told of them.

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use super::{
    FileError, FileEvent, FileId, FileInfo, MAX_FILES, Store,
    manifest::{Manifest, is_plain_name},
    message::Note,
    pieces::{Outcome, Pieces},
    transfer::{REPEAT, Stage, Transfer},
};
use crate::{
    Bytes, Instant, PeerId,
    apps::format::{Payload, Signed},
};

const MAX_RECEIVING: usize = 64;
/// The hashes of this much take 68 MiB.
const MAX_TOTAL_SIZE: u64 = 128 << 30;
/// A file that has not grown for so long gives up its place to another.
const STALLED: Duration = Duration::from_secs(60);

pub struct Shelf<S: Store> {
    pub store: S,
    pub transfers: BTreeMap<FileId, Transfer<S>>,
    /// Those that were refused, failed or were put aside when saved, which are not fetched again.
    passed: VecDeque<FileId>,
    pub events: VecDeque<FileEvent<S::Error>>,
    /// Those that have changed since the user, and since the neighbours, were told.
    unreported: BTreeSet<FileId>,
    uncounted: BTreeSet<FileId>,
    pub unclaimed: BTreeSet<FileId>,
    /// A file did not fit, so none is asked for until then.
    full_until: Instant,
}

impl<S: Store> Shelf<S> {
    pub fn new(store: S) -> Self {
        let (transfers, passed, events, unreported, uncounted, unclaimed) = Default::default();
        Self {
            store,
            transfers,
            passed,
            events,
            unreported,
            uncounted,
            unclaimed,
            full_until: Instant::ZERO,
        }
    }

    pub fn knows(&self, file: FileId) -> bool {
        self.transfers.contains_key(&file) || self.passed.contains(&file)
    }

    pub fn known(&self) -> Vec<FileId> {
        self.transfers.keys().chain(&self.passed).copied().collect()
    }

    pub fn touch(&mut self, file: FileId) {
        self.unreported.insert(file);
        self.unclaimed.insert(file);
    }

    fn remove(&mut self, file: FileId) -> Option<FileInfo> {
        self.unreported.remove(&file);
        self.uncounted.remove(&file);
        self.transfers.remove(&file).map(|it| it.pieces.info)
    }

    fn pass(&mut self, file: FileId) {
        self.passed.truncate(4 * MAX_FILES - 1);
        self.passed.push_front(file);
    }

    fn refuse(&mut self, info: FileInfo, error: FileError<S::Error>) {
        self.pass(info.id);
        self.events.push_back(FileEvent::Failed { name: info.name, id: Some(info.id), error });
    }

    /// A file that has been saved is its user's to change or move, so it only stops being supplied.
    pub fn fail(&mut self, file: FileId, error: FileError<S::Error>) {
        let is_saved = self.transfers.get(&file).is_some_and(|it| matches!(it.stage, Stage::Saved));
        match self.remove(file) {
            Some(_) if is_saved => self.pass(file),
            Some(info) => self.refuse(info, error),
            None => {}
        }
    }

    /// Whether another file can be started, if need be in the place of a stalled one.
    pub fn has_room(&self, now: Instant) -> bool {
        let is_lively = |it: &&Transfer<S>| it.is_receiving() && now - it.grown < STALLED;
        self.events.len() < MAX_FILES
            && self.full_until <= now
            && self.transfers.values().filter(is_lively).count() < MAX_RECEIVING
    }

    /// Makes room for `more` files of `size` bytes among those being received, or among the whole ones. The two are
    /// counted apart, so that manifests alone cannot displace what has been saved.
    fn make_room(&mut self, now: Instant, is_receiving: bool, (more, size): (usize, u64)) -> bool {
        loop {
            let all = self.transfers.values().filter(|it| it.is_receiving() == is_receiving);
            let total = size + all.clone().map(|it| it.pieces.info.size).sum::<u64>();
            let most = if is_receiving { MAX_RECEIVING } else { MAX_FILES };
            if all.clone().count() + more <= most && total <= MAX_TOTAL_SIZE {
                return true;
            }
            let is_spare = |it: &&Transfer<S>| match it.stage {
                Stage::Receiving => now - it.grown >= STALLED,
                Stage::Saved => true,
                Stage::Published { .. } => false,
            };
            let Some(oldest) = all.filter(is_spare).min_by_key(|it| it.grown) else { return false };
            self.fail(oldest.pieces.info.id, FileError::Stalled);
        }
    }

    /// Starts on a file, or refuses it. Returns false if it must wait for room.
    pub fn receive(&mut self, now: Instant, manifest: Signed<Manifest>, limit: u64) -> bool {
        let info = manifest.info();
        if !self.has_room(now) {
            return false;
        }
        let opened = match info.size {
            _ if !is_plain_name(&info.name) => Err(FileError::Name),
            size if size > limit => Err(FileError::TooLarge { size, limit }),
            size if !self.make_room(now, true, (1, size)) => {
                self.full_until = now + REPEAT;
                return false;
            }
            _ => self.store.open(&info).map_err(FileError::Store),
        };
        match opened {
            Ok((file, stored)) => {
                let pieces = Pieces::new(manifest, file, stored);
                self.transfers.insert(info.id, Transfer::new(now, pieces, Stage::Receiving));
                self.unclaimed.insert(info.id);
                self.events.push_back(FileEvent::Incoming(info));
            }
            Err(error) => self.refuse(info, error),
        }
        true
    }

    pub fn publish(&mut self, now: Instant, pieces: Pieces<S>) {
        let info = pieces.info.clone();
        if !self.make_room(now, false, (1, info.size)) {
            return self.refuse(info, FileError::TooMany);
        }
        let stage = Stage::Published { next: 0, holders: BTreeSet::new() };
        self.transfers.insert(info.id, Transfer::new(now, pieces, stage));
        self.unclaimed.insert(info.id);
        self.events.push_back(FileEvent::Published(info));
    }

    pub fn put(&mut self, now: Instant, file: FileId, piece: usize, bytes: &[u8]) -> Outcome {
        let Some(transfer) = self.transfers.get_mut(&file) else { return Outcome::Useless };
        match transfer.pieces.put(&mut self.store, piece, bytes) {
            Ok(Outcome::Taken) => {
                transfer.on_growth(now);
                self.touch(file);
                Outcome::Taken
            }
            Ok(outcome) => outcome,
            Err(error) => {
                self.fail(file, error);
                Outcome::Useless
            }
        }
    }

    /// The message with a piece, if that is held.
    pub fn get(&mut self, file: FileId, piece: usize) -> Option<Bytes> {
        let pieces = &mut self.transfers.get_mut(&file).filter(|it| it.pieces.has(piece))?.pieces;
        let bytes = pieces.get(&mut self.store, piece).map_err(|error| self.fail(file, error));
        Some(Note::Piece(file, piece).to_payload(&bytes.ok()?))
    }

    pub fn on_holder(&mut self, file: FileId, peer: PeerId) {
        if self.transfers.get_mut(&file).is_some_and(|it| it.on_holder(peer)) {
            self.uncounted.insert(file);
        }
    }

    /// Checks some of what an earlier attempt stored, or saves a file. Returns whether it did either.
    pub fn work(&mut self, now: Instant, budget: usize) -> bool {
        let has_work = |it: &&mut Transfer<S>| {
            it.is_receiving() && (it.pieces.is_whole() || it.pieces.is_checking())
        };
        let Some(transfer) = self.transfers.values_mut().find(has_work) else { return false };
        let pieces = &mut transfer.pieces;
        let file = pieces.info.id;
        let outcome = if pieces.is_whole() {
            self.store.finish(&mut pieces.file, &pieces.info).map_err(FileError::Store).map(Some)
        } else {
            pieces.check_some(&mut self.store, budget).map(|()| None)
        };
        transfer.on_growth(now);
        match outcome {
            Ok(Some(name)) => {
                transfer.on_saved(now);
                self.events
                    .push_back(FileEvent::Saved { info: transfer.pieces.info.clone(), name });
                self.unclaimed.insert(file);
                self.unreported.remove(&file);
                self.make_room(now, false, (0, 0));
            }
            Ok(None) => self.touch(file),
            Err(error) => self.fail(file, error),
        }
        true
    }

    pub fn poll_event(&mut self) -> Option<FileEvent<S::Error>> {
        if let Some(event) = self.events.pop_front() {
            return Some(event);
        }
        if let Some(id) = self.uncounted.pop_first()
            && let Stage::Published { holders, .. } = &self.transfers.get(&id)?.stage
        {
            return Some(FileEvent::Holders { id, count: holders.len() });
        }
        let Transfer { pieces, stage, .. } = self.transfers.get(&self.unreported.pop_first()?)?;
        let done = match *stage {
            Stage::Published { next, .. } => pieces.bytes_before(next),
            _ => pieces.done,
        };
        Some(FileEvent::Progress { id: pieces.info.id, done, size: pieces.info.size })
    }
}
