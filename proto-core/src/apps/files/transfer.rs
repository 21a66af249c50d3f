//! What one file has this member say to the whole channel, and when.
//!
//! Many members can answer a request, so each waits a random while, and keeps quiet if another is sooner.

use alloc::{
    collections::{BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use tracing::debug;

use super::{message::FileMessage, pieces::Pieces, repeat_timer::RepeatTimer, store::Store};
use crate::{Instant, PeerId};

/// After so long without a piece, the publisher's broadcast is not waited for.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause between two `Need`s starts at `STALL_TIMEOUT`, and doubles up to this.
const MAX_NEED_PAUSE: Duration = Duration::from_secs(60);
/// How long others leave it to the publisher to answer an `Ask`.
const PUBLISHERS_HEAD_START: Duration = Duration::from_secs(1);
const MAX_PIECES_PER_NEED: usize = 256;
const MAX_HOLDERS: usize = 65_536;

/// A random time soon after `earliest`, so that members do not all speak at once.
fn jittered(earliest: Instant, rng: &mut ChaCha8Rng) -> Instant {
    earliest + Duration::from_millis(rng.random_range(0..1500))
}

pub enum Stage {
    Receiving,
    /// Received whole, and supplied to others.
    Saved,
    /// This member is the publisher.
    Published {
        /// The next piece to broadcast.
        next: usize,
        /// The members that have said that they saved the file.
        holders: BTreeSet<PeerId>,
    },
}

/// How far the publisher's broadcast has come, as a receiver sees it.
#[derive(Clone, Copy)]
struct PublisherProgress {
    next_piece: usize,
    last_heard: Instant,
}

/// When to ask the whole channel for pieces.
struct NeedTimer {
    due: Instant,
    /// From the next `Need` to the one after it.
    pause: Duration,
}

impl NeedTimer {
    fn new(now: Instant) -> Self {
        Self { due: now + STALL_TIMEOUT, pause: STALL_TIMEOUT }
    }

    fn postpone(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        self.due = jittered(now + self.pause, rng);
    }

    fn back_off(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        self.postpone(now, rng);
        self.pause = MAX_NEED_PAUSE.min(2 * self.pause);
    }
}

/// Pieces that another member needs, and that this one is going to broadcast.
struct Repair {
    pieces: VecDeque<usize>,
    starts_at: Instant,
}

pub struct Transfer<S: Store> {
    pub pieces: Pieces<S>,
    pub stage: Stage,
    /// When the file last gained a piece, or was checked or saved.
    pub last_progress: Instant,
    publisher_progress: Option<PublisherProgress>,
    need: NeedTimer,
    repair: Repair,
    /// When to broadcast the manifest.
    announcement: RepeatTimer,
    /// When to broadcast `Holds`.
    confirmation: RepeatTimer,
}

impl<S: Store> Transfer<S> {
    pub fn new(now: Instant, pieces: Pieces<S>, stage: Stage) -> Self {
        let mut announcement = RepeatTimer::default();
        if matches!(stage, Stage::Published { .. }) {
            announcement.request(now);
        }
        Self {
            pieces,
            stage,
            last_progress: now,
            publisher_progress: None,
            need: NeedTimer::new(now),
            repair: Repair { pieces: VecDeque::new(), starts_at: now },
            announcement,
            confirmation: RepeatTimer::default(),
        }
    }

    pub fn is_receiving(&self) -> bool {
        matches!(self.stage, Stage::Receiving)
    }

    pub fn is_saved(&self) -> bool {
        matches!(self.stage, Stage::Saved)
    }

    /// Whether this member is the publisher, and has pieces left to broadcast.
    pub fn is_broadcasting(&self) -> bool {
        matches!(self.stage, Stage::Published { next, .. } if next < self.pieces.count())
    }

    /// Whether time alone can change anything.
    pub fn is_waiting(&self) -> bool {
        self.is_receiving()
            || !self.repair.pieces.is_empty()
            || self.announcement.is_pending()
            || self.confirmation.is_pending()
    }

    /// The pieces before this are offered. A publisher keeps back what its broadcast has yet to bring.
    fn offered(&self) -> usize {
        match self.stage {
            Stage::Published { next, .. } => next,
            _ => self.pieces.prefix,
        }
    }

    /// What neighbours are told.
    pub fn advertisement(&self) -> FileMessage {
        FileMessage::Has {
            file: self.pieces.info.id,
            prefix: self.offered(),
            is_saved: self.is_saved(),
        }
    }

    /// The lacking pieces before `end` that the publisher's broadcast will not bring.
    pub fn wanted(&self, now: Instant, end: usize) -> impl Iterator<Item = usize> {
        let end = match self.publisher_progress {
            Some(progress) if now - progress.last_heard < STALL_TIMEOUT => {
                end.min(progress.next_piece)
            }
            _ => end,
        };
        self.pieces.lacking(end)
    }

    pub fn on_progress(&mut self, now: Instant) {
        self.last_progress = now;
        self.need = NeedTimer::new(now);
    }

    pub fn on_saved(&mut self, now: Instant) {
        self.stage = Stage::Saved;
        self.confirmation.request(now);
    }

    /// Counts a holder of a file that this member published. Returns whether the count has grown.
    pub fn add_holder(&mut self, peer: PeerId) -> bool {
        let Stage::Published { holders, .. } = &mut self.stage else { return false };
        holders.len() < MAX_HOLDERS && holders.insert(peer)
    }

    /// Another member has broadcast the manifest. If that is its publisher, it will want to know who holds the file.
    pub fn on_announcement(&mut self, now: Instant, is_from_publisher: bool) {
        match self.stage {
            Stage::Published { .. } => return,
            Stage::Saved if is_from_publisher => self.confirmation.request(now),
            Stage::Receiving if is_from_publisher && self.publisher_progress.is_none() => {
                self.publisher_progress =
                    Some(PublisherProgress { next_piece: 0, last_heard: now });
            }
            _ => {}
        }
        self.announcement.on_sent(now);
    }

    /// Another member does not know of this file.
    pub fn on_ask(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        let at = match self.stage {
            Stage::Published { .. } => now,
            _ => jittered(now + PUBLISHERS_HEAD_START, rng),
        };
        self.announcement.request(at);
    }

    /// Another member has asked the whole channel for pieces.
    pub fn on_need(&mut self, now: Instant, rng: &mut ChaCha8Rng, needed: Vec<usize>) {
        // The other member lacks what we lack, so its answer will serve us too.
        if needed.first() == Some(&self.pieces.prefix) {
            self.need.postpone(now, rng);
        }
        if !self.repair.pieces.is_empty() {
            return;
        }
        let offered = self.offered();
        let can_supply =
            |&piece: &usize| self.pieces.has(piece) && (piece < offered || self.is_receiving());
        let pieces = needed.into_iter().take(MAX_PIECES_PER_NEED).filter(can_supply).collect();
        self.repair = Repair { pieces, starts_at: jittered(now, rng) };
    }

    /// `origin` has broadcast a piece.
    pub fn on_broadcast(&mut self, now: Instant, piece: usize, origin: PeerId, me: PeerId) {
        let is_further =
            self.publisher_progress.is_none_or(|progress| progress.next_piece <= piece);
        if origin == self.pieces.info.publisher && is_further {
            let next_piece = piece.saturating_add(1);
            self.publisher_progress = Some(PublisherProgress { next_piece, last_heard: now });
        }
        let leaves_repair_to_origin = if now < self.repair.starts_at {
            self.repair.pieces.contains(&piece)
        } else {
            // Of two that have both started, the lower key goes on.
            origin < me
        };
        if leaves_repair_to_origin {
            self.repair.pieces.clear();
        }
    }

    /// What is due to be broadcast, other than a piece. `is_fetching` says that a neighbour has been asked for one.
    pub fn poll_message(
        &mut self,
        now: Instant,
        rng: &mut ChaCha8Rng,
        is_fetching: bool,
    ) -> Option<FileMessage> {
        let file = self.pieces.info.id;
        if self.announcement.take_due(now) {
            return Some(FileMessage::Manifest(self.pieces.manifest.clone()));
        }
        if self.confirmation.take_due(now) {
            return Some(FileMessage::Holds(file));
        }
        if !self.is_receiving() || is_fetching || now < self.need.due {
            return None;
        }
        self.need.back_off(now, rng);
        let needed: Vec<_> = self.wanted(now, usize::MAX).take(MAX_PIECES_PER_NEED).collect();
        if needed.is_empty() {
            return None;
        }
        debug!(
            ?file,
            pieces = needed.len(),
            "asking the channel for pieces that no neighbour supplies"
        );
        Some(FileMessage::Need(file, needed))
    }

    /// The next piece to broadcast: one that another member needs, or else the publisher's next.
    pub fn poll_piece(&mut self, now: Instant) -> Option<usize> {
        if self.repair.starts_at <= now
            && let Some(piece) = self.repair.pieces.pop_front()
        {
            return Some(piece);
        }
        match &mut self.stage {
            Stage::Published { next, .. } if *next < self.pieces.count() => {
                let piece = *next;
                *next += 1;
                Some(piece)
            }
            _ => None,
        }
    }
}
