//! One look at the NAT, with the tests of RFC 5780.
//!
//! The mapping shows in what the helpers see of the node's own port. The filtering cannot be tested
//! there, since that port has written to many. So each helper is written to from a fresh socket, to
//! which it then sends from another port, and the other helpers from their addresses.
//!
//! Every finding needs two hosts' word, or that of a server which the user has named and which shows
//! it from two addresses.

use alloc::{collections::BTreeSet, vec::Vec};
use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::RngExt;

use crate::{
    base::{
        nat_kind::NatKind,
        random::Rng,
        route::{ExtraSocket, Route},
        time::Instant,
    },
    model::nat::NatBehaviour,
    wire::{
        nat::NatMessage,
        packet::LinkId,
        stun::{Binding, Change, Stun, Transaction},
    },
};

pub const MAX_HELPERS: usize = 3;
const TICK: Duration = Duration::from_millis(250);
/// How often a request is sent, a tick apart.
const TRIES: u8 = 4;
/// The ticks that each of the two phases may take.
const MAPPING_TICKS: u8 = 8;
const FILTERING_TICKS: u8 = 12;

/// Another node, or without a link a STUN server.
#[derive(Clone, Copy)]
pub struct Helper {
    pub addr: SocketAddr,
    pub link: Option<LinkId>,
}

pub enum Errand {
    Send(Route, Stun),
    Ask(LinkId, NatMessage),
}

/// A helper, and the fresh socket that writes to it alone.
struct Post {
    helper: Helper,
    socket: ExtraSocket,
    /// For the node's own socket and the fresh one: the request, and where it was seen.
    mappings: [(Transaction, Option<SocketAddr>); 2],
    /// A named STUN server's second address.
    other: Option<SocketAddr>,
}

/// A datagram that a filter may stop.
struct Knock {
    post: usize,
    /// The node that sends it. With `None`, it is the post's own server.
    link: Option<LinkId>,
    by: IpAddr,
    /// Whether it comes from another address than the post's helper, or only from another port.
    is_strange: bool,
    transaction: Transaction,
    /// How many are known to have been sent.
    sent: u8,
    has_come: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub kind: NatKind,
    pub mapping: Option<NatBehaviour>,
    pub filtering: Option<NatBehaviour>,
    pub helpers: usize,
}

pub struct Survey {
    posts: Vec<Post>,
    /// How many of them were given, and are not second addresses.
    given: usize,
    /// `None` while the mappings are asked for.
    knocks: Option<Vec<Knock>>,
    /// When the next tick is due, and its number in the phase.
    tick: (Instant, u8),
    has_sockets: bool,
    pub errands: Vec<Errand>,
}

impl Survey {
    pub fn new(now: Instant, helpers: &[Helper], has_sockets: bool, rng: &mut Rng) -> Self {
        let (posts, errands) = Default::default();
        let mut survey = Self {
            posts,
            given: helpers.len(),
            knocks: None,
            tick: (now, 0),
            has_sockets,
            errands,
        };
        helpers.iter().for_each(|&helper| survey.add(helper, rng));
        survey
    }

    fn add(&mut self, helper: Helper, rng: &mut Rng) {
        let mappings = [(); 2].map(|()| (rng.random(), None));
        self.posts.push(Post { helper, socket: ExtraSocket(rng.random()), mappings, other: None });
    }

    pub fn sockets(&self) -> impl Iterator<Item = ExtraSocket> {
        self.posts.iter().map(|post| post.socket).filter(|_| self.has_sockets)
    }

    pub fn awaits(&self, transaction: Transaction) -> bool {
        let mappings = self.posts.iter().flat_map(|post| post.mappings).map(|(id, _)| id);
        mappings
            .chain(self.knocks.iter().flatten().map(|it| it.transaction))
            .any(|it| it == transaction)
    }

    /// Returns whether it is the answer of the address that it came from.
    pub fn on_stun(&mut self, now: Instant, route: Route, stun: Stun, rng: &mut Rng) -> bool {
        if let Some(knocks) = &mut self.knocks {
            for knock in knocks.iter_mut().filter(|it| it.transaction == stun.transaction) {
                let Post { helper, socket, .. } = self.posts[knock.post];
                let is_as_asked = route.socket == Some(socket)
                    && route.remote != helper.addr
                    && knock.is_strange == (route.remote.ip() != helper.addr.ip());
                knock.has_come |= is_as_asked;
            }
            // A helper that answers from where it was written to will not knock as it is asked.
            let is_refused = |it: &Knock| {
                it.transaction == stun.transaction
                    && self.posts[it.post].helper.addr == route.remote
            };
            knocks.retain(|it| it.has_come || !is_refused(it));
            self.hurry(now, self.admits(true) == Some(true));
            return false;
        }
        let Binding::Success { mapped, other } = stun.binding else { return false };
        let is_its = |post: &Post| {
            post.helper.addr == route.remote && route.socket.is_none_or(|it| it == post.socket)
        };
        let Some((at, post)) = self.posts.iter_mut().enumerate().find(|it| is_its(it.1)) else {
            return false;
        };
        let (transaction, seen) = &mut post.mappings[usize::from(route.socket.is_some())];
        if *transaction != stun.transaction {
            return false;
        }
        let is_apart = |it: &SocketAddr| {
            it.ip() != route.remote.ip() && it.is_ipv4() == route.remote.is_ipv4()
        };
        (*seen, post.other) = (
            Some(mapped),
            other.filter(is_apart).filter(|_| post.helper.link.is_none() && at < self.given),
        );
        if let Some(addr) = post.other
            && self.posts.iter().all(|it| it.helper.addr.ip() != addr.ip())
        {
            self.add(Helper { addr, link: None }, rng);
            self.tick = (now, 0);
        }
        let is_done = self.unanswered().next().is_none();
        self.hurry(now, is_done);
        true
    }

    fn hurry(&mut self, now: Instant, is_done: bool) {
        if is_done {
            self.tick.0 = now;
        }
    }

    pub fn on_probed(&mut self, link: LinkId, transaction: Transaction) {
        let knocks = self.knocks.iter_mut().flatten();
        for knock in knocks.filter(|it| (it.link, it.transaction) == (Some(link), transaction)) {
            knock.sent = knock.sent.saturating_add(1);
        }
    }

    fn unanswered(&self) -> impl Iterator<Item = (Route, Transaction)> {
        self.posts.iter().flat_map(|post| {
            let sockets =
                [None, Some(post.socket)].into_iter().take(1 + usize::from(self.has_sockets));
            let open = sockets.zip(post.mappings).filter(|(_, (_, seen))| seen.is_none());
            open.map(|(socket, (id, _))| (Route::new(post.helper.addr).with_socket(socket), id))
        })
    }

    fn plan_knocks(&self, rng: &mut Rng) -> Vec<Knock> {
        let mut knocks = Vec::new();
        for (at, post) in self.posts.iter().enumerate().filter(|it| it.1.mappings[1].1.is_some()) {
            let nodes = self.posts.iter().filter(|it| it.helper.link.is_some());
            let nodes = nodes.map(|it| (it.helper.link, it.helper.addr));
            let server =
                post.other.into_iter().flat_map(|other| [(None, post.helper.addr), (None, other)]);
            knocks.extend(nodes.chain(server).map(|(link, by)| Knock {
                post: at,
                link,
                by: by.ip(),
                is_strange: by != post.helper.addr,
                transaction: rng.random(),
                sent: 0,
                has_come: false,
            }));
        }
        knocks
    }

    pub fn deadline(&self) -> Instant {
        self.tick.0
    }

    /// Returns whether the survey is over.
    pub fn handle_timeout(&mut self, now: Instant, rng: &mut Rng) -> bool {
        if now < self.tick.0 {
            return false;
        }
        if self.knocks.is_none()
            && (self.tick.1 == MAPPING_TICKS || self.unanswered().next().is_none())
        {
            (self.knocks, self.tick.1) = (Some(self.plan_knocks(rng)), 0);
        }
        let (number, is_open) = (self.tick.1, self.admits(true) == Some(true));
        self.tick = (now + TICK, number + 1);
        let request = |change, transaction| Stun {
            transaction,
            binding: Binding::Request { change, unknown: None },
        };
        let Some(knocks) = &mut self.knocks else {
            let due = self.unanswered().filter(|_| number < TRIES);
            let errands =
                due.map(|(route, id)| Errand::Send(route, request(Change::default(), id)));
            self.errands.extend(errands.collect::<Vec<_>>());
            return false;
        };
        // The last of them has had a tick to arrive.
        let is_done = |it: &Knock| it.has_come || (it.sent >= TRIES && number > TRIES + 1);
        if is_open || number == FILTERING_TICKS || knocks.iter().all(is_done) {
            return true;
        }
        for knock in knocks.iter_mut().filter(|it| !it.has_come && number < TRIES) {
            let (post, transaction) = (&self.posts[knock.post], knock.transaction);
            let port = post.mappings[1].1.map_or(0, |seen| seen.port());
            self.errands.push(match knock.link {
                Some(link) => Errand::Ask(
                    link,
                    NatMessage::Probe { transaction, port, from_other_port: !knock.is_strange },
                ),
                None => {
                    knock.sent += 1;
                    let route = Route::new(post.helper.addr).with_socket(Some(post.socket));
                    Errand::Send(
                        route,
                        request(Change { ip: knock.is_strange, port: true }, transaction),
                    )
                }
            });
        }
        false
    }

    /// The hosts whose knocks of one sort have come, and those that have knocked often enough.
    fn tally(&self, is_strange: bool) -> (usize, usize) {
        let hosts = |test: fn(&Knock) -> bool| {
            let knocks =
                self.knocks.iter().flatten().filter(|it| it.is_strange == is_strange && test(it));
            let is_servers = knocks.clone().any(|it| it.link.is_none());
            knocks.map(|it| it.by).collect::<BTreeSet<_>>().len() + usize::from(is_servers)
        };
        (hosts(|it| it.has_come), hosts(|it| it.sent >= TRIES - 1))
    }

    fn admits(&self, is_strange: bool) -> Option<bool> {
        match self.tally(is_strange) {
            (2.., _) => Some(true),
            (0, 2..) => Some(false),
            _ => None,
        }
    }

    /// Each helper that has answered, and where it sees the node's own port.
    pub fn answers(&self) -> Vec<(SocketAddr, SocketAddr)> {
        self.posts.iter().filter_map(|post| Some((post.helper.addr, post.mappings[0].1?))).collect()
    }

    pub fn findings(&self, is_local: impl Fn(IpAddr) -> bool) -> Findings {
        use NatBehaviour::*;
        let seen: Vec<_> = self.answers().into_iter().map(|(_, seen)| seen).collect();
        let agreed = seen.iter().find(|addr| seen.iter().filter(|it| it == addr).count() > 1);
        // A NAT that lets strangers in, or none at all, does not vary its ports: a helper has lied.
        let may_vary = self.tally(true).0 == 0 && !seen.iter().any(|it| is_local(it.ip()));
        let mapping = agreed
            .map(|_| EndpointIndependent)
            .or((seen.len() > 1 && may_vary).then_some(AddressDependent));
        let filtering = match (self.admits(true), self.admits(false)) {
            (Some(true), _) => Some(EndpointIndependent),
            (Some(false), Some(true)) => Some(AddressDependent),
            (Some(false), Some(false)) => Some(AddressAndPortDependent),
            _ => None,
        };
        let kind = match (agreed, filtering) {
            (None, _) if mapping.is_some() => NatKind::Symmetric,
            (Some(addr), Some(EndpointIndependent)) if is_local(addr.ip()) => NatKind::Open,
            (Some(_), Some(EndpointIndependent)) => NatKind::FullCone,
            (Some(_), Some(AddressDependent)) => NatKind::Restricted,
            (Some(_), Some(AddressAndPortDependent)) => NatKind::PortRestricted,
            _ => NatKind::Unknown,
        };
        Findings { kind, mapping, filtering, helpers: seen.len() }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[derive(Clone, Copy, PartialEq)]
    enum Lie {
        None,
        WrongPort,
        /// It says that it has knocked, and has not.
        Idle,
        /// It knocks from the port that we wrote to.
        SamePort,
    }

    /// What a node behind a cone of this kind concludes from helpers, of which the first may lie.
    fn survey(kind: NatKind, count: u8, lie: Lie) -> NatKind {
        let addr = |link: u32| SocketAddr::from(([192, 0, 2, link as u8], 4100));
        let helper = |n: u8| Helper { addr: addr(n.into()), link: Some(LinkId(n.into())) };
        let (helpers, rng) = (Vec::from_iter((1..=count).map(helper)), &mut Rng::seed_from_u64(1));
        let mut survey = Survey::new(Instant::ZERO, &helpers, true, rng);
        let sockets: Vec<_> = survey.sockets().collect();
        loop {
            let now = survey.deadline();
            if survey.handle_timeout(now, rng) {
                return survey.findings(|_| false).kind;
            }
            for errand in core::mem::take(&mut survey.errands) {
                match errand {
                    Errand::Send(route, request) => {
                        let at = sockets.iter().position(|&it| Some(it) == route.socket);
                        let is_false = lie == Lie::WrongPort && route.remote == addr(1);
                        let port = if is_false { 666 } else { at.map_or(99, |at| at as u16) };
                        survey.on_stun(
                            now,
                            route,
                            request.answer(([198, 18, 0, 1], port).into()).unwrap(),
                            rng,
                        );
                    }
                    Errand::Ask(link, NatMessage::Probe { transaction, port, from_other_port }) => {
                        survey.on_probed(link, transaction);
                        let lie = if link.0 == 1 { lie } else { Lie::None };
                        let mut from = addr(link.0);
                        from.set_port(if from_other_port && lie != Lie::SamePort {
                            7
                        } else {
                            4100
                        });
                        let written = addr(u32::from(port) + 1);
                        let is_let_in = kind == NatKind::FullCone
                            || from == written
                            || (kind == NatKind::Restricted && from.ip() == written.ip());
                        if let Some(&socket) =
                            sockets.get(usize::from(port)).filter(|_| is_let_in && lie != Lie::Idle)
                        {
                            let stun = Stun { transaction, binding: Binding::Indication };
                            survey.on_stun(
                                now,
                                Route::new(from).with_socket(Some(socket)),
                                stun,
                                rng,
                            );
                        }
                    }
                    Errand::Ask(..) => unreachable!(),
                }
            }
        }
    }

    #[test]
    fn one_helper_is_too_few_and_one_liar_is_outvoted_by_two_and_opens_nothing_against_one() {
        for kind in [NatKind::FullCone, NatKind::Restricted, NatKind::PortRestricted] {
            assert_eq!(
                [1, 2].map(|count| survey(kind, count, Lie::None)),
                [NatKind::Unknown, kind]
            );
            for lie in [Lie::WrongPort, Lie::Idle, Lie::SamePort] {
                assert_eq!(survey(kind, 3, lie), kind);
                assert!(survey(kind, 2, lie) >= kind);
            }
        }
        assert_eq!(survey(NatKind::FullCone, 2, Lie::WrongPort), NatKind::Unknown);
        assert_eq!(survey(NatKind::Restricted, 2, Lie::Idle), NatKind::Unknown);
    }
}
