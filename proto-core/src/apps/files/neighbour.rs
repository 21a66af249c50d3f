//! What one neighbour says that it has, and what it and we have asked of each other.

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec::Vec,
};
use core::time::Duration;

use tracing::debug;

use super::{
    manifest::{FileId, MAX_FILES},
    message::{FileMessage, Part},
};
use crate::{Bytes, Instant, PeerId};

/// Parts that are asked of one neighbour at a time.
const WINDOW: usize = 8;
/// Of messages for one neighbour, and of its requests. Only a neighbour that does not read can reach this.
const MAX_QUEUED: usize = 4 * WINDOW;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// A neighbour that does not answer in time, or answers wrongly, is not asked again for so long.
const COOL_OFF: Duration = Duration::from_secs(20);
/// `Hello` is repeated, since it is lost if the other does not yet count us as its neighbour.
const MAX_HELLOS: u8 = 5;
const HELLO_INTERVAL: Duration = Duration::from_secs(1);

pub struct Neighbour {
    peer: PeerId,
    /// For each file, the neighbour says that it has the pieces before this one.
    claims: BTreeMap<FileId, usize>,
    /// What we have asked for, and not been sent.
    pub asked: Vec<Part>,
    /// When `ANSWER_TIMEOUT` began: at the last answer, or at the first request since none was open.
    waiting_since: Instant,
    cool_off_until: Instant,
    hellos_left: u8,
    next_hello_at: Instant,
    /// Whether the neighbour runs this application, and so wants to hear of our files.
    has_said_hello: bool,
    outbox: VecDeque<FileMessage>,
    /// The files of which the neighbour is due a `Has`.
    pub unadvertised: BTreeSet<FileId>,
    /// What the neighbour has asked us for.
    pub requests: VecDeque<Part>,
    /// A payload that the link had no room for. It goes first.
    pub parked: Option<Bytes>,
}

impl Neighbour {
    pub fn new(now: Instant, peer: PeerId) -> Self {
        Self {
            peer,
            claims: BTreeMap::new(),
            asked: Vec::new(),
            waiting_since: now,
            cool_off_until: now,
            hellos_left: MAX_HELLOS,
            next_hello_at: now,
            has_said_hello: false,
            outbox: VecDeque::new(),
            unadvertised: BTreeSet::new(),
            requests: VecDeque::new(),
            parked: None,
        }
    }

    pub fn on_hello(&mut self, is_reply: bool, our_files: impl Iterator<Item = FileId>) {
        self.has_said_hello = true;
        self.hellos_left = 0;
        self.unadvertised = our_files.collect();
        if !is_reply {
            self.queue(FileMessage::Hello { is_reply: true });
        }
    }

    fn queue(&mut self, message: FileMessage) {
        if self.outbox.len() >= MAX_QUEUED {
            debug!(peer = ?self.peer, "dropped our message about files: the neighbour is not reading");
            return;
        }
        self.outbox.push_back(message);
    }

    pub fn advertise(&mut self, files: &BTreeSet<FileId>) {
        if self.has_said_hello && self.unadvertised.len() < 2 * MAX_FILES {
            self.unadvertised.extend(files);
        }
    }

    pub fn on_claim(&mut self, file: FileId, prefix: usize) {
        if self.claims.len() >= 2 * MAX_FILES {
            debug!(peer = ?self.peer, "dropped a neighbour's claim to a file: it has made too many");
            self.claims.pop_first();
        }
        self.claims.insert(file, prefix);
    }

    /// Stops asking the neighbour for a file, until it claims the file again.
    pub fn forget_claim(&mut self, file: FileId) {
        debug!(peer = ?self.peer, ?file, "no longer asking a neighbour for a file");
        self.claims.remove(&file);
        self.asked.retain(|part| part.file != file);
    }

    pub fn on_request(&mut self, part: Part) {
        if self.requests.len() >= MAX_QUEUED {
            debug!(peer = ?self.peer, ?part, "dropped a neighbour's request: too many are waiting");
            return;
        }
        self.requests.push_back(part);
    }

    /// Returns whether `part` was asked for.
    pub fn on_answer(&mut self, now: Instant, part: Part) -> bool {
        if !self.asked.contains(&part) {
            return false;
        }
        self.asked.retain(|&asked| asked != part);
        self.waiting_since = now;
        true
    }

    /// Gives up what was asked for, so that other neighbours are asked instead.
    pub fn cool_off(&mut self, now: Instant, reason: &'static str) {
        debug!(peer = ?self.peer, reason, "not asking a neighbour for files for a while");
        self.asked.clear();
        self.cool_off_until = now + COOL_OFF;
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if !self.asked.is_empty() && now - self.waiting_since >= ANSWER_TIMEOUT {
            self.cool_off(now, "it has not answered");
        }
    }

    /// How many more parts the neighbour may be asked for.
    pub fn free_window(&self, now: Instant) -> usize {
        if now < self.cool_off_until { 0 } else { WINDOW - self.asked.len() }
    }

    pub fn claims(&self) -> &BTreeMap<FileId, usize> {
        &self.claims
    }

    pub fn ask(&mut self, now: Instant, part: Part) {
        if self.asked.is_empty() {
            self.waiting_since = now;
        }
        self.asked.push(part);
        self.queue(FileMessage::Fetch(part));
    }

    pub fn poll_message(&mut self, now: Instant) -> Option<FileMessage> {
        if self.hellos_left > 0 && self.next_hello_at <= now {
            self.hellos_left -= 1;
            self.next_hello_at = now + HELLO_INTERVAL;
            return Some(FileMessage::Hello { is_reply: false });
        }
        self.outbox.pop_front()
    }

    /// Whether time alone can change anything.
    pub fn is_waiting(&self, now: Instant) -> bool {
        self.hellos_left > 0 || !self.asked.is_empty() || now < self.cool_off_until
    }
}
