//! A node's requests to directories, each until it has its one answer.

use alloc::{
    collections::{BTreeMap, VecDeque, btree_map},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use tracing::debug;

use super::{
    request::{Answer, Entry, MAX_POSTING_SIZE, Request, RequestId},
    send::send,
};
use crate::{
    base::{contact::Contact, deadlines::Deadlines, time::Instant},
    link::{Lane, Links},
    model::directory::Findings,
    wire::{
        codec::Writer,
        directory::{Change, DirectoryMessage, Query, Reply},
        directory_values::DirectoryError,
        packet::LinkId,
    },
};

/// Requests that are under way, and answers that are unread.
const MAX_REQUESTS: usize = 256;
/// More than a directory holds of anything that it lists.
const MAX_PAGES: usize = 1024;
/// A query is sent in pieces of this many bytes.
const PIECE_SIZE: usize = 32 << 10;
/// Long enough to give up a link to a directory that has restarted, and to dial it again.
const TIMEOUT: Duration = Duration::from_secs(15);
/// Allows for a line of 256 kbit/s.
const TIMEOUT_PER_PIECE: Duration = Duration::from_secs(1);

pub type Outcome = Result<Answer, DirectoryError>;

struct PendingRequest {
    to: Contact,
    link: LinkId,
    query: Query,
    /// The pages that have come so far, joined.
    earlier_pages: Option<Answer>,
    page_count: usize,
    /// A request is sent again on a new link only once.
    may_redial: bool,
}

/// How far a reply has brought its request.
enum Progress {
    Complete(Answer),
    /// The answer so far. The query now asks for the next page.
    Partial(Answer),
}

impl Progress {
    fn of_list(so_far: Answer, has_more: bool) -> Self {
        if has_more { Self::Partial(so_far) } else { Self::Complete(so_far) }
    }
}

/// Every request that is taken ends in `answers`, whether it is answered, refused or given up.
pub struct DirectoryClient {
    pending: BTreeMap<RequestId, PendingRequest>,
    timeouts: Deadlines<RequestId>,
    answers: VecDeque<(RequestId, Outcome)>,
    last_id: u64,
}

impl DirectoryClient {
    pub fn new() -> Self {
        Self {
            pending: BTreeMap::new(),
            timeouts: Deadlines::new(),
            answers: VecDeque::new(),
            last_id: 0,
        }
    }

    pub fn ask(
        &mut self,
        now: Instant,
        links: &mut Links,
        to: Contact,
        Request(query): Request,
    ) -> Result<RequestId, DirectoryError> {
        if let Query::Change { change: Change::Post { body, .. } } = &query
            && body.len() > MAX_POSTING_SIZE
        {
            return Err(DirectoryError::TooLarge);
        }
        if self.pending.len() + self.answers.len() >= MAX_REQUESTS {
            return Err(DirectoryError::TooOften);
        }
        self.last_id += 1;
        let id = RequestId(self.last_id);
        debug!(?id, directory = %to, "asking a directory");
        links.amplification.name(to.addr);
        // `transmit` fills in the link.
        let pending = PendingRequest {
            to,
            link: LinkId(0),
            query,
            earlier_pages: None,
            page_count: 0,
            may_redial: true,
        };
        self.transmit(now, links, id, pending);
        Ok(id)
    }

    /// Sends the query and starts its timeout, or ends the request if no link has room.
    fn transmit(
        &mut self,
        now: Instant,
        links: &mut Links,
        id: RequestId,
        mut pending: PendingRequest,
    ) {
        let Some(link) = links.connect(now, pending.to) else {
            return self.finish(id, Err(DirectoryError::NoAnswer));
        };
        if links.is_backed_up(link, Lane::Bulk) {
            return self.finish(id, Err(DirectoryError::TooOften));
        }
        pending.link = link;
        let mut encoded = Vec::new();
        encoded.put(&pending.query);
        let encoded = Bytes::from(encoded);
        let total = encoded.len();
        for offset in (0..total).step_by(PIECE_SIZE) {
            let piece = encoded.slice(offset..total.min(offset + PIECE_SIZE));
            let message = DirectoryMessage::Ask { request: id.0, total, offset, piece };
            send(now, links, link, Lane::Bulk, message);
        }
        let upload_time = TIMEOUT_PER_PIECE * (total / PIECE_SIZE) as u32;
        self.timeouts.set(id, Some(now + TIMEOUT + upload_time));
        self.pending.insert(id, pending);
    }

    fn finish(&mut self, id: RequestId, outcome: Outcome) {
        debug!(?id, error = ?outcome.as_ref().err(), "a request to a directory has ended");
        self.pending.remove(&id);
        self.timeouts.set(id, None);
        self.answers.push_back((id, outcome));
    }

    pub fn on_reply(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        request: u64,
        reply: Reply,
    ) {
        let id = RequestId(request);
        let mut pending = match self.pending.entry(id) {
            btree_map::Entry::Occupied(entry) if entry.get().link == link => entry.remove(),
            _ => {
                debug!(
                    ?id,
                    ?link,
                    "dropped a directory's reply: no such request waits on this link"
                );
                return;
            }
        };
        match pending.on_reply(reply) {
            Ok(Progress::Complete(answer)) => self.finish(id, Ok(answer)),
            Ok(Progress::Partial(so_far)) if pending.page_count < MAX_PAGES => {
                pending.earlier_pages = Some(so_far);
                pending.page_count += 1;
                self.transmit(now, links, id, pending);
            }
            Ok(Progress::Partial(_)) => self.finish(id, Err(DirectoryError::Full)),
            Err(error) => self.finish(id, Err(error)),
        }
    }

    pub fn on_link_closed(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        let cut_off: Vec<_> =
            self.pending.extract_if(.., |_, pending| pending.link == link).collect();
        for (id, mut pending) in cut_off {
            if pending.may_redial {
                debug!(?id, "asking a directory again: the link closed");
                pending.may_redial = false;
                self.transmit(now, links, id, pending);
            } else {
                self.finish(id, Err(DirectoryError::NoAnswer));
            }
        }
    }

    /// Ends the requests to `addr` whose link has not been established.
    pub fn on_unreachable(&mut self, links: &Links, addr: SocketAddr) {
        let mut lost = Vec::new();
        for (&id, pending) in &self.pending {
            if pending.to.addr == addr && links.peer(pending.link).is_none() {
                lost.push(id);
            }
        }
        for id in lost {
            self.finish(id, Err(DirectoryError::NoAnswer));
        }
    }

    pub fn close(&mut self) {
        while let Some((id, _)) = self.pending.pop_first() {
            self.finish(id, Err(DirectoryError::Stopped));
        }
    }

    pub fn poll_answer(&mut self) -> Option<(RequestId, Outcome)> {
        self.answers.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timeouts.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for (_, id) in self.timeouts.take_due(now) {
            self.finish(id, Err(DirectoryError::NoAnswer));
        }
    }
}

impl PendingRequest {
    /// Checks that `reply` is of the kind that was asked for. A page moves the query on to the next one.
    fn on_reply(&mut self, reply: Reply) -> Result<Progress, DirectoryError> {
        match (&mut self.query, reply) {
            (_, Reply::Refused { why }) => Err(why),
            (Query::Change { .. }, Reply::Done) => Ok(Progress::Complete(Answer::Done)),
            (Query::Worlds { after }, Reply::Worlds { page, has_more }) => {
                *after = page.last().map(|world| world.name.clone());
                let mut worlds = match self.earlier_pages.take() {
                    Some(Answer::Worlds(worlds)) => worlds,
                    _ => Vec::new(),
                };
                worlds.extend(page);
                Ok(Progress::of_list(Answer::Worlds(worlds), has_more))
            }
            (Query::Channels { after, .. }, Reply::Channels { page, has_more }) => {
                *after = page.last().map(|channel| channel.id);
                let mut channels = match self.earlier_pages.take() {
                    Some(Answer::Channels(channels)) => channels,
                    _ => Vec::new(),
                };
                channels.extend(page);
                Ok(Progress::of_list(Answer::Channels(channels), has_more))
            }
            (Query::Postings { after, .. }, Reply::Postings { page, has_more }) => {
                *after = page.last().map(|posting| posting.name.clone());
                let mut postings = match self.earlier_pages.take() {
                    Some(Answer::Postings(postings)) => postings,
                    _ => Vec::new(),
                };
                postings.extend(page);
                Ok(Progress::of_list(Answer::Postings(postings), has_more))
            }
            (Query::Findings { .. }, Reply::Findings { findings }) => {
                Ok(Progress::Complete(Answer::Findings(Findings::from_reply(findings))))
            }
            (Query::Join { channel }, Reply::Entry { summary, place, members })
                if place.id() == *channel =>
            {
                let charter = place.check().ok_or(DirectoryError::Invalid)?;
                let spec = place.spec(charter).ok_or(DirectoryError::Invalid)?;
                let spec = spec.known_members(members.clone()).directory(self.to);
                let entry = Entry { summary, members, spec };
                Ok(Progress::Complete(Answer::Entry(entry.into())))
            }
            _ => Err(DirectoryError::NotADirectory),
        }
    }
}
