//! Passing requests on and responses back. All of a search's state is in its message.

use alloc::{boxed::Box, vec::Vec};

use tracing::debug;

use super::{
    router::{Errand, Router, Target},
    store::{PER_KEY, Stores},
};
use crate::{
    base::{contact::Contact, identity::PeerId, time::Instant},
    wire::ring::{Certificate, Hop, Id, Purpose, Request, Response, RingMessage},
};

/// The hop limit, which counts the nodes that refused or were silent too.
pub const MAX_RELAYS: usize = 40;
/// In case the nearest node's neighbourhood has a hole.
pub const SPARE: u8 = 2;

/// One node's turn at a search. What it returns is a response that has come home to this node.
pub struct Step<'a> {
    pub now: Instant,
    pub router: &'a mut Router,
    pub stores: &'a mut Stores,
    /// Whether we know the ring around our ids, and so can tell that there is nothing nearer.
    pub is_placed: bool,
}

impl Request {
    fn matches(&self, id: Id) -> bool {
        self.purpose == Purpose::Name && id.name() == self.target.name()
    }

    fn is_nearer(&self, id: Id, than: Option<Id>) -> bool {
        than.is_none_or(|than| id.distance(self.target) < than.distance(self.target))
    }

    fn cast_doubt(&mut self, id: Id) {
        if self.is_nearer(id, self.doubt) {
            self.doubt = Some(id);
        }
    }
}

impl Step<'_> {
    /// Starts a search of our own, at `entrance` if that is given.
    pub fn begin(&mut self, request: Request, entrance: Option<Target>) -> Option<Response> {
        let request = self.accept(request);
        match entrance {
            Some(to) => self.pass(request, to, None, usize::MAX),
            None => self.route(request, 0),
        }
    }

    pub fn on_request(&mut self, from: PeerId, request: Request) -> Option<Response> {
        let mut request = self.check(from, request)?;
        if request.relays.iter().any(|hop| hop.peer == self.router.me) {
            self.router
                .send(Target::Linked(from), RingMessage::Refusal { request: request.into() });
            return None;
        }
        request = self.accept(request);
        self.route(request, 0)
    }

    pub fn on_refusal(&mut self, from: PeerId, request: Request) -> Option<Response> {
        let me = Hop { peer: self.router.me, accepted: true };
        let request = self.check(from, request).filter(|it| it.relays.contains(&me))?;
        self.route(request, usize::MAX)
    }

    /// The next hop did not answer.
    pub fn on_silence(
        &mut self,
        mut request: Request,
        via: Option<(Id, PeerId)>,
        entrance: usize,
    ) -> Option<Response> {
        if let Some((id, peer)) = via {
            request.relays.push(Hop { peer, accepted: false });
            request.cast_doubt(id);
        }
        self.route(request, entrance)
    }

    /// Strips what is false, so that it is never passed on.
    fn check(&mut self, from: PeerId, mut request: Request) -> Option<Request> {
        if !(1..=MAX_RELAYS).contains(&request.relays.len()) {
            self.router.stats.oversized += 1;
            return None;
        }
        for certificate in [&mut request.origin, &mut request.best] {
            certificate.take_if(|it| !self.router.learn(self.now, from, it));
        }
        if let Purpose::Pointers { leave, .. } = &mut request.purpose {
            leave.take_if(|it| {
                it.record.key != request.target || !self.router.is_valid_pointer(self.now, it)
            });
        }
        request.spare = request.spare.min(SPARE);
        Some(request)
    }

    fn accept(&mut self, mut request: Request) -> Request {
        // One that looks for its neighbours is not looking for itself.
        let is_for_neighbours = request.relays.is_empty() && request.purpose == Purpose::Nearest;
        request.relays.push(Hop { peer: self.router.me, accepted: true });
        // Until we have found the ring, having reached us says nothing of who else is in it.
        let is_adrift = !self.router.routes()
            || (request.purpose == Purpose::Name && !self.is_placed && self.router.has_portals());
        for (&id, certificate) in self.router.own.iter().filter(|_| !is_for_neighbours) {
            let best = request.best.as_ref().map(Certificate::id);
            if certificate.contact().is_some()
                && (request.matches(id)
                    || (!is_adrift
                        && request.is_nearer(id, best)
                        && !best.is_some_and(|it| request.matches(it))))
            {
                request.best = Some(certificate.clone());
            }
        }
        request
    }

    /// `entrance` is how many of our entrances have been tried.
    fn route(&mut self, mut request: Request, entrance: usize) -> Option<Response> {
        let best = request.best.as_ref().map(Certificate::id);
        if best.is_some_and(|id| request.matches(id)) {
            return self.conclude(request, true);
        }
        if request.relays.len() >= MAX_RELAYS {
            return self.conclude(request, false);
        }
        if let Some((id, contact)) = self.find_guest(&mut request) {
            return self.pass(request, Target::Contact(contact), Some(id), entrance);
        }
        let router = &mut *self.router;
        let is_new = |it: &Certificate| request.relays.iter().all(|hop| hop.peer != it.claim.peer);
        let suspects: Vec<_> = router
            .cache
            .iter()
            .filter(|(_, it)| router.is_suspect(it.claim.peer))
            .map(|it| it.0)
            .collect();
        // A suspect that has the very name is worth another try.
        let is_usable =
            |id, it: &Certificate| is_new(it) && (!suspects.contains(&id) || request.matches(id));
        let holder = router
            .cache
            .nearest(request.target)
            .take(2)
            .find(|&(id, it)| request.matches(id) && is_usable(id, it));
        let is_nearer = |id, it: &Certificate| is_usable(id, it) && request.is_nearer(id, best);
        let nearer =
            holder.or_else(|| router.cache.next_hop(request.target, is_nearer, &mut router.rng));
        let other = router.cache.nearest(request.target).find(|&(id, it)| is_usable(id, it));
        let is_spare = nearer.is_none() && other.is_some() && request.spare > 0;
        let next = nearer
            .or(other.filter(|_| is_spare || !self.is_placed))
            .and_then(|(id, it)| Some((id, it.contact()?)));
        let has_other = other.is_some();
        suspects.into_iter().for_each(|id| request.cast_doubt(id));

        if let Some((id, contact)) = next {
            request.spare -= u8::from(is_spare);
            return self.pass(request, Target::Contact(contact), Some(id), entrance);
        }
        let is_last = request.purpose == Purpose::Name && self.router.is_last(self.now);
        let way_in = self.router.entrances().nth(entrance).filter(|_| !self.is_placed && !is_last);
        if let Some(addr) = way_in {
            return self.pass(request, Target::Address(addr), None, entrance + 1);
        }
        let me = self.router.me;
        let before = request
            .relays
            .iter()
            .take_while(|hop| hop.peer != me)
            .filter(|hop| hop.accepted)
            .last();
        match before.map(|hop| hop.peer) {
            // The one before may know a way that we do not.
            Some(before) if !has_other && request.spare > 0 => {
                request.relays.iter_mut().for_each(|hop| hop.accepted &= hop.peer != me);
                request.spare -= 1;
                self.router
                    .send(Target::Linked(before), RingMessage::Refusal { request: request.into() });
                None
            }
            _ => {
                // A node that has portals and has reached nobody knows nothing of the ring.
                let has_reached =
                    best.is_some() && request.best.as_ref().is_some_and(|it| it.claim.peer != me);
                let is_sure = self.is_placed || has_reached || !self.router.has_portals();
                self.conclude(request, is_sure)
            }
        }
    }

    /// A guest of ours that holds the name, unless a holder that is easier to reach is in the cache.
    fn find_guest(&mut self, request: &mut Request) -> Option<(Id, Contact)> {
        if request.purpose != Purpose::Name {
            return None;
        }
        let (guests, name) = (&self.stores.guests, request.target.name());
        // Each keeper finds out for itself about one that was silent, and they all do so at once.
        for hop in request.relays.clone().into_iter().filter(|hop| !hop.accepted) {
            let id = Id::of_holder(name, hop.peer);
            if let Some(contact) = guests.get(id).first().and_then(Certificate::contact) {
                self.router.check_on(self.now, id, contact);
                request.cast_doubt(id);
            }
        }
        let is_new = |it: &Certificate| request.relays.iter().all(|hop| hop.peer != it.claim.peer);
        let mut nearest = self.router.cache.nearest(request.target).take(2);
        let guest = guests.holder(self.router, request.target, is_new)?;
        if nearest.any(|(id, it)| request.matches(id) && is_new(it)) {
            return None;
        }
        Some((guest.id(), guest.contact()?))
    }

    fn pass(
        &mut self,
        request: Request,
        to: Target,
        via: Option<Id>,
        entrance: usize,
    ) -> Option<Response> {
        if !self.router.take_request(self.now) {
            debug!(request.query, "dropped a request: the line is full");
            self.router.stats.dropped += 1;
            return None;
        }
        self.router.stats.requests_sent += 1;
        let errand = Errand::Hop { request: Box::new(request.clone()), via, entrance };
        self.router.send_on(self.now, errand, to, RingMessage::Request { request: request.into() });
        None
    }

    fn conclude(&mut self, request: Request, has_ended: bool) -> Option<Response> {
        let best = request.best.as_ref().map(Certificate::id);
        let is_found = best.is_some_and(|id| request.matches(id));
        // A node that is cut off drops its entries one by one, until it seems to be the nearest.
        let is_doubtful = request.doubt.is_some_and(|id| request.is_nearer(id, best))
            || (request.purpose == Purpose::Name && self.router.may_be_cut_off(self.now));
        let pointers = match request.purpose {
            Purpose::Pointers { leave, fetch } => {
                let found =
                    if fetch { self.stores.pointers.get(request.target) } else { Vec::new() };
                if let Some(pointer) = leave {
                    self.stores.pointers.share(self.now, self.router, *pointer);
                }
                found
            }
            Purpose::Lodge => {
                if let Some(guest) =
                    request.origin.filter(|it| !it.claim.routes && self.router.is_keeper())
                {
                    self.stores.guests.share(self.now, self.router, guest);
                }
                Vec::new()
            }
            _ => Vec::new(),
        };
        let accepted = request.relays.iter().filter(|hop| hop.accepted).map(|hop| hop.peer);
        let relays: Vec<_> = accepted.take_while(|&peer| peer != self.router.me).collect();
        let (is_sure, hops) = (is_found || (has_ended && !is_doubtful), relays.len() as u8);
        self.send_back(Response {
            query: request.query,
            best: request.best,
            pointers,
            is_sure,
            hops,
            relays,
        })
    }

    pub fn on_response(&mut self, from: PeerId, mut response: Response) -> Option<Response> {
        if response.best.take_if(|it| !self.router.learn(self.now, from, it)).is_some() {
            response.is_sure = false;
        }
        // No keeper has more, and more would not fit the lane by which the response goes on.
        response.pointers.truncate(PER_KEY);
        response.pointers.retain(|pointer| self.router.is_valid_pointer(self.now, pointer));
        response.relays.pop().filter(|&peer| peer == self.router.me)?;
        self.send_back(response)
    }

    fn send_back(&mut self, response: Response) -> Option<Response> {
        let Some(&next) = response.relays.last() else { return Some(response) };
        self.router.send(Target::Linked(next), RingMessage::Response { response: response.into() });
        None
    }
}
