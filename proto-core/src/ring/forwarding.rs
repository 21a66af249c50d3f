//! Passing requests on and responses back. All of a search's state is in its message.
//!
//! The `relays` of a request or a response are the nodes on the search's path, and not NAT relays.

use alloc::{boxed::Box, vec::Vec};

use tracing::{debug, trace};

use super::{
    guests,
    outgoing::{SentFor, Target},
    router::Router,
    store::{MAX_PER_KEY, Stores},
};
use crate::{
    base::{contact::Contact, identity::PeerId, time::Instant},
    wire::ring::{Certificate, Hop, Id, Purpose, Request, Response, RingMessage},
};

/// The hop limit, which counts the nodes that refused or were silent too.
const MAX_HOPS: usize = 40;
/// How many more nodes a search may ask once none is known to be nearer, in case the nearest node's
/// neighbourhood has a hole.
pub const SPARE_HOPS: u8 = 2;
/// As the count of bootstrap addresses that have been tried, this leaves none to try.
const SKIP_BOOTSTRAP: usize = usize::MAX;

/// One node's turn at a search. Each method returns the response if the search is this node's own,
/// and has ended.
pub struct Forwarding<'a> {
    pub now: Instant,
    pub router: &'a mut Router,
    pub stores: &'a mut Stores,
    /// Whether we know the ring around our ids, and so can tell that there is nothing nearer.
    pub is_placed: bool,
}

/// A node to pass a request to, and the id that it was chosen for.
struct NextHop {
    id: Id,
    contact: Contact,
}

/// What the cache offers a request.
enum Choice {
    Next(NextHop),
    /// There are entries that the request has not visited, but none is worth a hop.
    NoneNearer,
    /// Every entry has been visited, or is suspect.
    DeadEnd,
}

impl Request {
    /// Whether `id` is an instance of the name that is sought.
    fn matches(&self, id: Id) -> bool {
        self.purpose == Purpose::Name && id.name() == self.target.name()
    }

    fn best_id(&self) -> Option<Id> {
        self.best.as_ref().map(Certificate::id)
    }

    fn is_nearer(&self, id: Id, than: Option<Id>) -> bool {
        than.is_none_or(|than| id.distance(self.target) < than.distance(self.target))
    }

    fn has_visited(&self, peer: PeerId) -> bool {
        self.relays.iter().any(|hop| hop.peer == peer)
    }

    /// The nodes that passed the request on before it came to `me`, from the origin on.
    fn path_before(&self, me: PeerId) -> impl Iterator<Item = PeerId> {
        let accepted = self.relays.iter().filter(|hop| hop.accepted).map(|hop| hop.peer);
        accepted.take_while(move |&peer| peer != me)
    }

    /// Notes an id that did not answer. A search is unsure if such an id is nearer than its best.
    fn note_silent(&mut self, id: Id) {
        if self.is_nearer(id, self.doubt) {
            self.doubt = Some(id);
        }
    }
}

impl Forwarding<'_> {
    /// Starts a search of our own, at `first_hop` if that is given.
    pub fn begin(&mut self, mut request: Request, first_hop: Option<Target>) -> Option<Response> {
        self.accept(&mut request);
        let Some(to) = first_hop else { return self.route(request, 0) };
        self.pass_on(request, to, None, SKIP_BOOTSTRAP);
        None
    }

    pub fn on_request(&mut self, from: PeerId, request: Request) -> Option<Response> {
        let mut request = self.check(from, request)?;
        if request.has_visited(self.router.me) {
            debug!(?from, request.query, "refused a request: it has been here before");
            self.refuse(from, request);
            return None;
        }
        self.accept(&mut request);
        self.route(request, 0)
    }

    pub fn on_refusal(&mut self, from: PeerId, request: Request) -> Option<Response> {
        let request = self.check(from, request)?;
        if !request.relays.contains(&Hop { peer: self.router.me, accepted: true }) {
            debug!(?from, request.query, "dropped a refusal: we did not pass its request on");
            return None;
        }
        self.route(request, SKIP_BOOTSTRAP)
    }

    /// The next hop did not answer. `via` and `peer` are who it was, unless it was only an address.
    pub fn on_silence(
        &mut self,
        mut request: Request,
        via: Option<Id>,
        peer: Option<PeerId>,
        bootstraps_tried: usize,
    ) -> Option<Response> {
        if let (Some(id), Some(peer)) = (via, peer) {
            request.relays.push(Hop { peer, accepted: false });
            request.note_silent(id);
        }
        self.route(request, bootstraps_tried)
    }

    /// Learns the certificates that a request carries, and strips what is false, so that it is never
    /// passed on.
    fn check(&mut self, from: PeerId, mut request: Request) -> Option<Request> {
        let hops = request.relays.len();
        if !(1..=MAX_HOPS).contains(&hops) {
            debug!(?from, hops, "dropped a request: its path is empty or too long");
            self.router.stats.oversized += 1;
            return None;
        }
        for carried in [&mut request.origin, &mut request.best] {
            if let Some(certificate) = carried
                && !self.router.learn(self.now, from, certificate)
            {
                *carried = None;
            }
        }
        if let Purpose::Pointers { leave, .. } = &mut request.purpose
            && let Some(pointer) = leave
        {
            if pointer.record.key != request.target {
                debug!(?from, request.query, "dropped a pointer: its key is not the target");
                *leave = None;
            } else if !self.router.check_pointer(self.now, pointer) {
                *leave = None;
            }
        }
        request.spare = request.spare.min(SPARE_HOPS);
        Some(request)
    }

    /// Adds this node to the request's path, and makes an id of ours its best if that is better.
    fn accept(&self, request: &mut Request) {
        let seeks_our_neighbours = request.relays.is_empty() && request.purpose == Purpose::Nearest;
        request.relays.push(Hop { peer: self.router.me, accepted: true });
        if seeks_our_neighbours {
            // A node that looks for its neighbours is not looking for itself.
            return;
        }
        // Until we have found the ring, having reached us says nothing of who else is in it.
        let is_outside_ring = !self.router.routes()
            || (request.purpose == Purpose::Name && !self.is_placed && self.router.has_portals());
        for (&id, certificate) in &self.router.own {
            if certificate.contact().is_none() {
                continue;
            }
            let best = request.best_id();
            let is_found = best.is_some_and(|best| request.matches(best));
            let is_better = !is_outside_ring && !is_found && request.is_nearer(id, best);
            if request.matches(id) || is_better {
                request.best = Some(certificate.clone());
            }
        }
    }

    /// Passes a request on, sends it back to the node before, or ends the search.
    fn route(&mut self, mut request: Request, bootstraps_tried: usize) -> Option<Response> {
        let best = request.best_id();
        if best.is_some_and(|id| request.matches(id)) {
            return self.conclude(request, true);
        }
        if request.relays.len() >= MAX_HOPS {
            debug!(request.query, "ended a search at the hop limit");
            return self.conclude(request, false);
        }
        let choice = match self.find_guest(&mut request) {
            Some(guest) => Choice::Next(guest),
            None => self.choose_from_cache(&mut request, best),
        };
        if let Choice::Next(NextHop { id, contact }) = choice {
            self.pass_on(request, Target::Contact(contact), Some(id), bootstraps_tried);
            return None;
        }

        let is_alone = request.purpose == Purpose::Name && self.router.is_alone(self.now);
        let bootstrap = self.router.bootstrap_addrs().nth(bootstraps_tried);
        if !self.is_placed
            && !is_alone
            && let Some(addr) = bootstrap
        {
            debug!(%addr, request.query, "looking for the ring at a bootstrap address");
            self.pass_on(request, Target::Address(addr), None, bootstraps_tried + 1);
            return None;
        }

        let me = self.router.me;
        let earlier_hops = request.relays.iter().take_while(|hop| hop.peer != me);
        let previous = earlier_hops.filter(|hop| hop.accepted).last().map(|hop| hop.peer);
        if matches!(choice, Choice::DeadEnd)
            && request.spare > 0
            && let Some(previous) = previous
        {
            // The node before may know a way that we do not.
            debug!(?previous, request.query, "refused a request: there is no way on");
            for hop in request.relays.iter_mut().filter(|hop| hop.peer == me) {
                hop.accepted = false;
            }
            request.spare -= 1;
            self.refuse(previous, request);
            return None;
        }

        // A node that has portals and has reached nobody knows nothing of the ring.
        let has_reached_another = request.best.as_ref().is_some_and(|best| best.claim.peer != me);
        let is_complete = self.is_placed || has_reached_another || !self.router.has_portals();
        self.conclude(request, is_complete)
    }

    /// Chooses a holder of the name, or else an entry nearer than `best`, or else the nearest entry
    /// that is left. The request notes the suspects that it passes over, and pays for a spare hop.
    fn choose_from_cache(&mut self, request: &mut Request, best: Option<Id>) -> Choice {
        let router = &mut *self.router;
        let target = request.target;
        let suspects = router.cache.iter().filter(|(_, entry)| router.is_suspect(entry.claim.peer));
        let suspects: Vec<_> = suspects.map(|(id, _)| id).collect();
        // A suspect that has the very name is worth another try.
        let is_usable = |id, entry: &Certificate| {
            !request.has_visited(entry.claim.peer)
                && (!suspects.contains(&id) || request.matches(id))
        };
        let is_nearer =
            |id, entry: &Certificate| is_usable(id, entry) && request.is_nearer(id, best);

        let mut nearest_two = router.cache.nearest(target).take(2);
        let holder = nearest_two.find(|&(id, entry)| request.matches(id) && is_usable(id, entry));
        let nearer = holder.or_else(|| router.cache.next_hop(target, is_nearer, &mut router.rng));
        let unvisited = router.cache.nearest(target).find(|&(id, entry)| is_usable(id, entry));
        for id in suspects {
            request.note_silent(id);
        }

        let Some(unvisited) = unvisited else { return Choice::DeadEnd };
        let (id, entry) = match nearer {
            Some(nearer) => nearer,
            None if request.spare > 0 || !self.is_placed => unvisited,
            None => return Choice::NoneNearer,
        };
        let Some(contact) = entry.contact() else { return Choice::NoneNearer };
        if nearer.is_none() && request.spare > 0 {
            request.spare -= 1;
        }
        Choice::Next(NextHop { id, contact })
    }

    /// A guest of ours that holds the name, unless a holder that is easier to reach is in the cache.
    fn find_guest(&mut self, request: &mut Request) -> Option<NextHop> {
        if request.purpose != Purpose::Name {
            return None;
        }
        let kept = &self.stores.guests;
        // Each keeper finds out for itself about a guest that was silent, and they all do so at once.
        for hop in request.relays.clone() {
            if hop.accepted {
                continue;
            }
            let id = Id::of_holder(request.target.name(), hop.peer);
            if let Some(contact) = kept.get(id).first().and_then(Certificate::contact) {
                self.router.check_guest(self.now, id, contact);
                request.note_silent(id);
            }
        }
        let is_unvisited = |holder: &Certificate| !request.has_visited(holder.claim.peer);
        let guest = guests::find_holder(kept, self.router, request.target, is_unvisited)?;
        let mut nearest_two = self.router.cache.nearest(request.target).take(2);
        if nearest_two.any(|(id, entry)| request.matches(id) && is_unvisited(entry)) {
            return None;
        }
        Some(NextHop { id: guest.id(), contact: guest.contact()? })
    }

    fn pass_on(&mut self, request: Request, to: Target, via: Option<Id>, bootstraps_tried: usize) {
        if !self.router.request_limits.take_request(self.now) {
            debug!(request.query, "dropped a request: the line is full");
            self.router.stats.dropped += 1;
            return;
        }
        trace!(request.query, ?to, "passing a request on");
        self.router.stats.requests_sent += 1;
        let sent_for = SentFor::Hop { request: Box::new(request.clone()), via, bootstraps_tried };
        let message = RingMessage::Request { request: request.into() };
        self.router.send_acked(self.now, sent_for, to, message);
    }

    fn refuse(&mut self, to: PeerId, request: Request) {
        self.router.send(Target::Linked(to), RingMessage::Refusal { request: request.into() });
    }

    /// Ends a search here, and does what it came for. `is_complete` is whether it ran to its end.
    fn conclude(&mut self, request: Request, is_complete: bool) -> Option<Response> {
        let best = request.best_id();
        let is_found = best.is_some_and(|id| request.matches(id));
        // A node that is cut off drops its entries one by one, until it seems to be the nearest.
        let is_doubtful = request.doubt.is_some_and(|id| request.is_nearer(id, best))
            || (request.purpose == Purpose::Name && self.router.may_be_cut_off(self.now));
        let path: Vec<_> = request.path_before(self.router.me).collect();

        let mut pointers = Vec::new();
        match request.purpose {
            Purpose::Pointers { leave, fetch } => {
                if fetch {
                    pointers = self.stores.pointers.get(request.target);
                }
                if let Some(pointer) = leave {
                    self.stores.pointers.keep_and_replicate(self.now, self.router, *pointer);
                }
            }
            Purpose::Lodge => {
                if let Some(guest) = request.origin
                    && !guest.claim.routes
                    && self.router.is_keeper()
                {
                    self.stores.guests.keep_and_replicate(self.now, self.router, guest);
                }
            }
            Purpose::Name | Purpose::Nearest => {}
        }
        self.send_back(Response {
            query: request.query,
            best: request.best,
            pointers,
            is_sure: is_found || (is_complete && !is_doubtful),
            hops: path.len() as u8,
            relays: path,
        })
    }

    pub fn on_response(&mut self, from: PeerId, mut response: Response) -> Option<Response> {
        if let Some(best) = &response.best
            && !self.router.learn(self.now, from, best)
        {
            response.best = None;
            response.is_sure = false;
        }
        // No keeper has more, and more would not fit the lane by which the response goes on.
        response.pointers.truncate(MAX_PER_KEY);
        response.pointers.retain(|pointer| self.router.check_pointer(self.now, pointer));
        let addressee = response.relays.pop();
        if addressee != Some(self.router.me) {
            debug!(?from, response.query, "dropped a response: this node is not next on its path");
            return None;
        }
        self.send_back(response)
    }

    fn send_back(&mut self, response: Response) -> Option<Response> {
        let Some(&next) = response.relays.last() else { return Some(response) };
        self.router.send(Target::Linked(next), RingMessage::Response { response: response.into() });
        None
    }
}
