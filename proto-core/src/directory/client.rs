//! A node's requests to directories, each until it has its one answer.

use alloc::{
    collections::{BTreeMap, VecDeque},
    vec::Vec,
};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;

use super::{Answer, Entry, MAX_POSTING_SIZE, Request, RequestId, send};
use crate::{
    base::{
        contact::Contact,
        time::{Deadlines, Instant},
    },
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
const PIECE: usize = 32 << 10;
/// Long enough to give up a link to a directory that has restarted, and to dial it again.
const PATIENCE: Duration = Duration::from_secs(15);
/// Allows for a line of 256 kbit/s.
const PATIENCE_PER_PIECE: Duration = Duration::from_secs(1);

pub type Outcome = Result<Answer, DirectoryError>;

struct Pending {
    to: Contact,
    link: LinkId,
    query: Query,
    /// The pages so far, and how many.
    earlier: (Option<Answer>, usize),
    may_redial: bool,
}

pub struct DirectoryClient {
    pending: BTreeMap<RequestId, Pending>,
    timers: Deadlines<RequestId>,
    answers: VecDeque<(RequestId, Outcome)>,
    last: u64,
}

impl DirectoryClient {
    pub fn new() -> Self {
        Self {
            pending: BTreeMap::new(),
            timers: Deadlines::new(),
            answers: VecDeque::new(),
            last: 0,
        }
    }

    pub fn ask(
        &mut self,
        now: Instant,
        links: &mut Links,
        to: Contact,
        Request(query): Request,
    ) -> Result<RequestId, DirectoryError> {
        if matches!(&query, Query::Change { change: Change::Post { body, .. } } if body.len() > MAX_POSTING_SIZE)
        {
            return Err(DirectoryError::TooLarge);
        }
        if self.pending.len() + self.answers.len() >= MAX_REQUESTS {
            return Err(DirectoryError::TooOften);
        }
        self.last += 1;
        links.gate.name(to.addr);
        let pending = Pending { to, link: LinkId(0), query, earlier: (None, 0), may_redial: true };
        self.transmit(now, links, RequestId(self.last), pending);
        Ok(RequestId(self.last))
    }

    fn transmit(&mut self, now: Instant, links: &mut Links, id: RequestId, mut pending: Pending) {
        pending.link = match links.connect(now, pending.to) {
            Some(link) if !links.is_backed_up(link, Lane::Bulk) => link,
            Some(_) => return self.finish(id, Err(DirectoryError::TooOften)),
            None => return self.finish(id, Err(DirectoryError::NoAnswer)),
        };
        let mut bytes = Vec::new();
        bytes.put(&pending.query);
        let (total, bytes) = (bytes.len(), Bytes::from(bytes));
        for offset in (0..total).step_by(PIECE) {
            let piece = bytes.slice(offset..total.min(offset + PIECE));
            send(
                now,
                links,
                (pending.link, Lane::Bulk),
                DirectoryMessage::Ask { request: id.0, total, offset, piece },
            );
        }
        self.timers.set(id, Some(now + PATIENCE + PATIENCE_PER_PIECE * (total / PIECE) as u32));
        self.pending.insert(id, pending);
    }

    fn finish(&mut self, id: RequestId, outcome: Outcome) {
        self.pending.remove(&id);
        self.timers.set(id, None);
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
        let Some((_, mut pending)) =
            self.pending.extract_if(id..=id, |_, it| it.link == link).next()
        else {
            return;
        };
        match pending.take(reply) {
            Ok((answer, true)) if pending.earlier.1 < MAX_PAGES => {
                pending.earlier = (Some(answer), pending.earlier.1 + 1);
                self.transmit(now, links, id, pending);
            }
            Ok((_, true)) => self.finish(id, Err(DirectoryError::Full)),
            outcome => self.finish(id, outcome.map(|(answer, _)| answer)),
        }
    }

    pub fn on_link_closed(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        for (id, pending) in
            self.pending.extract_if(.., |_, it| it.link == link).collect::<Vec<_>>()
        {
            match pending.may_redial {
                true => self.transmit(now, links, id, Pending { may_redial: false, ..pending }),
                false => self.finish(id, Err(DirectoryError::NoAnswer)),
            }
        }
    }

    pub fn on_unreachable(&mut self, links: &Links, addr: SocketAddr) {
        let is_lost = |it: &Pending| it.to.addr == addr && links.peer(it.link).is_none();
        let lost: Vec<_> =
            self.pending.iter().filter(|(_, it)| is_lost(it)).map(|(&id, _)| id).collect();
        lost.into_iter().for_each(|id| self.finish(id, Err(DirectoryError::NoAnswer)));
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
        self.timers.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.timers
            .take_due(now)
            .into_iter()
            .for_each(|(_, id)| self.finish(id, Err(DirectoryError::NoAnswer)));
    }
}

impl Pending {
    /// The answer so far, and whether the query now asks for another page.
    fn take(&mut self, reply: Reply) -> Result<(Answer, bool), DirectoryError> {
        macro_rules! add_page {
            ($kind:ident, $page:ident, $after:ident = $cursor:ident) => {{
                *$after = $page.last().map(|last| last.$cursor.clone());
                let mut all = if let Some(Answer::$kind(all)) = self.earlier.0.take() {
                    all
                } else {
                    Vec::new()
                };
                all.extend($page);
                Answer::$kind(all)
            }};
        }
        Ok(match (&mut self.query, reply) {
            (_, Reply::Refused { why }) => return Err(why),
            (Query::Change { .. }, Reply::Done) => (Answer::Done, false),
            (Query::Worlds { after }, Reply::Worlds { page, has_more }) => {
                (add_page!(Worlds, page, after = name), has_more)
            }
            (Query::Channels { after, .. }, Reply::Channels { page, has_more }) => {
                (add_page!(Channels, page, after = id), has_more)
            }
            (Query::Postings { after, .. }, Reply::Postings { page, has_more }) => {
                (add_page!(Postings, page, after = name), has_more)
            }
            (Query::Findings { .. }, Reply::Findings { findings }) => {
                (Answer::Findings(Findings::from_reply(findings)), false)
            }
            (Query::Join { channel }, Reply::Entry { summary, place, members })
                if place.id() == *channel =>
            {
                let spec = place
                    .check()
                    .and_then(|charter| place.spec(charter))
                    .ok_or(DirectoryError::Invalid)?;
                let spec = spec.known_members(members.clone()).directory(self.to);
                (Answer::Entry(Entry { summary, members, spec }.into()), false)
            }
            _ => return Err(DirectoryError::NotADirectory),
        })
    }
}
