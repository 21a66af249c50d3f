//! A detection behind a model of a NAT, with helpers that answer at once.

use rand::SeedableRng;

use super::*;

const OUTSIDE_IP: [u8; 4] = [198, 18, 0, 1];
/// The outside port of the node's own socket. A fresh socket's is its index.
const OWN_PORT: u16 = 99;
const OTHER_PORT: u16 = 7;
const CONES: [NatKind; 3] = [NatKind::FullCone, NatKind::Restricted, NatKind::PortRestricted];

/// How the first helper misbehaves.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    /// It reports a false port.
    WrongPort,
    /// It says that it has probed, and has not.
    Idle,
    /// It probes from the port that we wrote to.
    SamePort,
    /// It answers nothing.
    Dead,
}

fn addr(host: u32) -> SocketAddr {
    ([192, 0, 2, host as u8], 4100).into()
}

/// The helpers are at hosts 1 and up.
struct Rig {
    detection: Detection,
    rng: Rng,
    now: Instant,
    nat: NatKind,
    fault: Fault,
    /// The second address that each helper claims to have.
    second_addr: Option<SocketAddr>,
}

impl Rig {
    fn new(nat: NatKind, helpers: &[Helper]) -> Self {
        let mut rng = Rng::seed_from_u64(1);
        let detection = Detection::new(Instant::ZERO, helpers, true, &mut rng);
        Self { detection, rng, now: Instant::ZERO, nat, fault: Fault::None, second_addr: None }
    }

    fn with_nodes(nat: NatKind, count: u32) -> Self {
        let node = |host| Helper { addr: addr(host), link: Some(LinkId(host)) };
        Self::new(nat, &Vec::from_iter((1..=count).map(node)))
    }

    fn with_server(nat: NatKind) -> Self {
        Self::new(nat, &[Helper { addr: addr(1), link: None }])
    }

    fn run(&mut self) -> Findings {
        loop {
            self.now = self.detection.deadline();
            if self.detection.handle_timeout(self.now, &mut self.rng) == Progress::Finished {
                return self.detection.findings(|_| self.nat == NatKind::Open);
            }
            for request in core::mem::take(&mut self.detection.requests) {
                match request {
                    Request::Stun(route, request) => self.answer(route, request),
                    Request::Message(link, message) => self.probe(link, message),
                }
            }
        }
    }

    fn fault_of(&self, helper: SocketAddr) -> Fault {
        if helper == addr(1) { self.fault } else { Fault::None }
    }

    fn answer(&mut self, route: Route, request: Stun) {
        let Binding::Request { change, .. } = request.binding else { panic!("not a request") };
        let index = self.detection.sockets().position(|socket| Some(socket) == route.socket);
        let port = match (self.fault_of(route.remote), index) {
            (Fault::Dead, _) => return,
            (Fault::WrongPort, _) => 666,
            (_, Some(index)) => index as u16,
            (_, None) if self.nat == NatKind::Symmetric => {
                OWN_PORT + (1..).position(|host| addr(host) == route.remote).unwrap() as u16
            }
            (_, None) => OWN_PORT,
        };
        let mut from = if change.ip { self.second_addr.unwrap() } else { route.remote };
        if change.port {
            from.set_port(OTHER_PORT);
        }
        let binding =
            Binding::Success { mapped: (OUTSIDE_IP, port).into(), other: self.second_addr };
        self.deliver(from, route.socket, route.remote, Stun { binding, ..request });
    }

    fn probe(&mut self, link: LinkId, message: NatMessage) {
        let NatMessage::Probe { transaction, port, from_other_port } = message else {
            panic!("not a probe request")
        };
        let mut from = addr(link.0);
        let fault = self.fault_of(from);
        if fault == Fault::Dead {
            return;
        }
        self.detection.on_probed(link, transaction);
        if from_other_port && fault != Fault::SamePort {
            from.set_port(OTHER_PORT);
        }
        let socket = self.detection.sockets().nth(port.into());
        if socket.is_some() && fault != Fault::Idle {
            let written_to = addr(u32::from(port) + 1);
            self.deliver(
                from,
                socket,
                written_to,
                Stun { transaction, binding: Binding::Indication },
            );
        }
    }

    /// Passes a datagram through the filter, to a socket that has `written_to` one address.
    fn deliver(
        &mut self,
        from: SocketAddr,
        socket: Option<ExtraSocket>,
        written_to: SocketAddr,
        stun: Stun,
    ) {
        let is_let_in = match self.nat {
            NatKind::Open | NatKind::FullCone => true,
            NatKind::Restricted => from.ip() == written_to.ip(),
            _ => from == written_to,
        };
        if is_let_in {
            self.detection.on_stun(
                self.now,
                Route::new(from).with_socket(socket),
                stun,
                &mut self.rng,
            );
        }
    }
}

fn kind_found(nat: NatKind, nodes: u32, fault: Fault) -> NatKind {
    Rig { fault, ..Rig::with_nodes(nat, nodes) }.run().kind
}

#[test]
fn two_nodes_find_every_kind_and_one_finds_none() {
    for nat in CONES.into_iter().chain([NatKind::Open, NatKind::Symmetric]) {
        assert_eq!(kind_found(nat, 1, Fault::None), NatKind::Unknown);
        assert_eq!(kind_found(nat, 2, Fault::None), nat);
    }
}

#[test]
fn one_liar_is_outvoted_by_two_and_opens_nothing_against_one() {
    for nat in CONES {
        for fault in [Fault::WrongPort, Fault::Idle, Fault::SamePort] {
            assert_eq!(kind_found(nat, 3, fault), nat);
            assert!(kind_found(nat, 2, fault) >= nat);
        }
    }
    assert_eq!(kind_found(NatKind::FullCone, 2, Fault::WrongPort), NatKind::Unknown);
    assert_eq!(kind_found(NatKind::Restricted, 2, Fault::Idle), NatKind::Unknown);
}

#[test]
fn a_dead_helper_delays_the_findings_to_five_seconds_at_most() {
    for nat in CONES {
        let mut rig = Rig { fault: Fault::Dead, ..Rig::with_nodes(nat, 3) };
        let findings = rig.run();
        assert_eq!((findings.kind, findings.helpers), (nat, 2));
        assert!(rig.now - Instant::ZERO <= Duration::from_secs(5));
    }
}

#[test]
fn an_open_filter_is_known_without_waiting_for_a_tick() {
    let mut rig = Rig::with_nodes(NatKind::FullCone, 3);
    rig.run();
    assert_eq!(rig.now, Instant::ZERO);
}

#[test]
fn one_server_is_enough_if_it_has_a_second_address() {
    for nat in CONES.into_iter().chain([NatKind::Symmetric]) {
        assert_eq!(Rig::with_server(nat).run().kind, NatKind::Unknown);
        assert_eq!(Rig { second_addr: Some(addr(2)), ..Rig::with_server(nat) }.run().kind, nat);
    }
}

#[test]
fn a_node_cannot_send_us_on_to_a_second_address() {
    let mut rig = Rig { second_addr: Some(addr(2)), ..Rig::with_nodes(NatKind::FullCone, 1) };
    assert_eq!(rig.run().helpers, 1);
    assert_eq!(rig.detection.sockets().count(), 1);
}

#[test]
fn without_fresh_sockets_only_the_mapping_is_found() {
    let mut rig = Rig::with_nodes(NatKind::FullCone, 2);
    rig.detection.has_sockets = false;
    let mapping = Some(NatBehaviour::EndpointIndependent);
    assert_eq!(
        rig.run(),
        Findings { kind: NatKind::Unknown, mapping, filtering: None, helpers: 2 }
    );
}

#[test]
fn an_answer_counts_only_from_the_helper_that_was_asked_and_with_its_transaction() {
    let Rig { mut detection, mut rng, now, .. } = Rig::with_nodes(NatKind::FullCone, 2);
    detection.handle_timeout(now, &mut rng);
    let Request::Stun(route, request) = detection.requests[0] else { panic!("not STUN") };
    let answer = request.answer((OUTSIDE_IP, OWN_PORT).into()).unwrap();
    let unasked = Stun { transaction: [0; 12], ..answer };
    assert!(detection.awaits(answer.transaction) && !detection.awaits(unasked.transaction));

    assert_eq!(detection.on_stun(now, Route::new(addr(2)), answer, &mut rng), Sender::Unproven);
    assert_eq!(detection.on_stun(now, route, unasked, &mut rng), Sender::Unproven);
    assert!(detection.reports().is_empty());
    assert_eq!(detection.on_stun(now, route, answer, &mut rng), Sender::Proven);
    assert_eq!(detection.reports().len(), 1);
}
