//! The overlay's promises, checked on a few overlays joined by hand, on virtual time and with no loss.
//!
//! Nodes have numbers, and every node knows its link to another by that node's number.

use alloc::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    vec,
    vec::Vec,
};
use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use rand::SeedableRng;

use super::{Action, Failure, Overlay, Target, outsider};
use crate::{
    base::{random::Rng, time::Instant},
    link::{Obstacle, Remote},
    model::{
        channel_spec::ChannelSpec,
        config::Config,
        event::{Seeking, Status},
    },
    wire::overlay::{EdgeMessage, OverlayMessage, Standing},
};

const DEGREE: usize = 4;
const ROUND_TRIP: Duration = Duration::from_millis(10);

fn spec() -> ChannelSpec {
    ChannelSpec::new("test", "overlay").degree(DEGREE)
}

fn remote(number: u8) -> Remote {
    Remote { rtt: ROUND_TRIP, least_rtt: ROUND_TRIP, ..Remote::numbered(number) }
}

fn addr(number: u8) -> SocketAddr {
    remote(number).contact.addr
}

fn number_at(addr: SocketAddr) -> u8 {
    let IpAddr::V4(ip) = addr.ip() else { panic!("no node is at {addr}") };
    ip.octets()[3]
}

#[derive(Clone)]
struct Sent {
    at: Instant,
    from: u8,
    to: u8,
    message: OverlayMessage,
}

struct Node {
    overlay: Overlay,
    /// The nodes whose links carry the channel's traffic.
    attached: BTreeSet<u8>,
}

#[derive(Default)]
struct Net {
    now: Instant,
    nodes: BTreeMap<u8, Node>,
    /// Nodes that run, but are not in the channel.
    outsiders: BTreeSet<u8>,
    in_flight: VecDeque<Sent>,
    /// Every message so far.
    sent: Vec<Sent>,
    founders: Vec<u8>,
    /// While this is set, every broadcast lacks something that its neighbours cannot supply.
    is_behind: bool,
}

impl Net {
    /// A channel that node 1 founds, and that nodes 2 to `size` join through it one by one.
    fn channel_of(size: u8) -> Self {
        let mut net = Self::default();
        net.start(1, spec());
        for number in 2..=size {
            net.join(number, 1);
        }
        net
    }

    fn start(&mut self, number: u8, spec: ChannelSpec) {
        let rng = Rng::seed_from_u64(number.into());
        let me = remote(number).peer();
        let overlay = Overlay::new(self.now, me, &Config::default(), &spec, false, rng);
        self.nodes.insert(number, Node { overlay, attached: BTreeSet::new() });
        self.carry_out(number);
    }

    /// Starts a node, and gives it two seconds to get in.
    fn join(&mut self, number: u8, portal: u8) {
        self.start(number, spec().portal(addr(portal)));
        self.run_for(Duration::from_secs(2));
    }

    fn leave(&mut self, number: u8) {
        self.with(number, |overlay, _| overlay.leave());
        self.nodes.remove(&number);
        self.outsiders.insert(number);
    }

    /// Stops a node without a word. The others' links to it fail at once.
    fn crash(&mut self, number: u8) {
        self.nodes.remove(&number);
        for other in self.numbers() {
            self.with(other, |overlay, now| {
                overlay.on_link_closed(now, remote(number).link, Some(Failure::Silence));
            });
        }
    }

    /// Gives an overlay an input, and does what the overlay then asks for.
    fn with(&mut self, number: u8, input: impl FnOnce(&mut Overlay, Instant)) {
        input(&mut self.nodes.get_mut(&number).unwrap().overlay, self.now);
        self.carry_out(number);
    }

    fn carry_out(&mut self, number: u8) {
        while let Some(action) = self.nodes.get_mut(&number).unwrap().overlay.poll_action() {
            let node = self.nodes.get_mut(&number).unwrap();
            match action {
                Action::Send(target, message) => {
                    let to = match target {
                        Target::Link(link) => link.0 as u8,
                        Target::Contact(contact) => number_at(contact.addr),
                        Target::Address(addr) => number_at(addr),
                    };
                    self.send(number, to, message);
                }
                Action::Attach(remote) => {
                    node.attached.insert(remote.link.0 as u8);
                    node.overlay.set_member();
                }
                Action::Detach(link) => {
                    node.attached.remove(&(link.0 as u8));
                }
                Action::Found => self.founders.push(number),
                Action::Left(_)
                | Action::VisitRing(_)
                | Action::Compare(_)
                | Action::AskForParticipant => {}
            }
        }
    }

    fn send(&mut self, from: u8, to: u8, message: OverlayMessage) {
        let sent = Sent { at: self.now, from, to, message };
        self.sent.push(sent.clone());
        self.in_flight.push_back(sent);
    }

    fn deliver(&mut self, Sent { from, to, message, .. }: Sent) {
        if self.nodes.contains_key(&to) {
            self.with(to, |overlay, now| overlay.handle(now, remote(from), message));
        } else if self.outsiders.contains(&to) {
            if let Some(answer) = outsider::answer(&message) {
                self.send(to, from, answer);
            }
        } else if self.nodes.contains_key(&from) {
            self.with(from, |overlay, now| {
                overlay.on_unreachable(now, addr(to), Obstacle::Silence)
            });
        }
    }

    fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..100_000 {
            let arrival = self.in_flight.front().map(|sent| sent.at + ROUND_TRIP / 2);
            let deadlines = self.nodes.values().filter_map(|node| node.overlay.deadline());
            let Some(next) = deadlines.chain(arrival).min().filter(|&at| at <= end) else {
                self.now = end;
                return;
            };
            self.now = self.now.max(next);
            if arrival == Some(next) {
                let sent = self.in_flight.pop_front().unwrap();
                self.deliver(sent);
            } else {
                self.handle_timeouts();
            }
        }
        panic!("the overlays never come to rest");
    }

    fn handle_timeouts(&mut self) {
        let is_settled = !self.is_behind;
        for number in self.numbers() {
            if self.overlay(number).deadline().is_some_and(|at| at <= self.now) {
                self.with(number, |overlay, now| {
                    overlay.handle_timeout(now, || is_settled, |_| Some(ROUND_TRIP));
                });
            }
        }
    }

    fn numbers(&self) -> Vec<u8> {
        self.nodes.keys().copied().collect()
    }

    fn overlay(&self, number: u8) -> &Overlay {
        &self.nodes[&number].overlay
    }

    fn status(&self, number: u8) -> Status {
        self.overlay(number).status(true)
    }

    fn neighbours(&self, number: u8) -> BTreeSet<u8> {
        self.overlay(number).neighbours().map(|remote| remote.link.0 as u8).collect()
    }

    /// How many ends of edges still carry traffic, though they are no longer between neighbours.
    fn retiring_ends(&self) -> usize {
        let retiring = |(&number, node): (&u8, &Node)| {
            node.attached.difference(&self.neighbours(number)).count()
        };
        self.nodes.iter().map(retiring).sum()
    }

    /// Every edge, as its two ends with the lesser first.
    fn edges(&self) -> BTreeSet<[u8; 2]> {
        let mut edges = BTreeSet::new();
        for one in self.numbers() {
            for other in self.neighbours(one) {
                edges.insert([one.min(other), one.max(other)]);
            }
        }
        edges
    }

    /// Checks that the graph is connected, that both ends agree on each edge, and that every member
    /// has its degree or links to everyone.
    #[track_caller]
    fn assert_whole(&self) {
        let numbers = self.numbers();
        for &number in &numbers {
            let neighbours = self.neighbours(number);
            assert_eq!(neighbours.len(), DEGREE.min(numbers.len() - 1), "the degree of {number}");
            assert!(neighbours.iter().all(|&other| self.neighbours(other).contains(&number)));
            assert_eq!(self.status(number), Status::FullyConnected);
        }
        let mut reached = BTreeSet::from([numbers[0]]);
        for _ in &numbers {
            for number in reached.clone() {
                reached.extend(self.neighbours(number));
            }
        }
        assert_eq!(reached.len(), numbers.len());
    }
}

fn secs(secs: u64) -> Duration {
    Duration::from_secs(secs)
}

#[test]
fn a_node_with_nobody_to_ask_founds_the_channel_at_once() {
    let net = Net::channel_of(1);
    assert_eq!(net.founders, [1]);
    assert_eq!(net.status(1), Status::Alone);
}

#[test]
fn remembered_members_have_six_seconds_to_answer_before_the_channel_is_founded() {
    let mut net = Net::default();
    net.start(1, spec().known_members([remote(2).contact]));
    net.run_for(Duration::from_millis(5999));
    assert!(net.founders.is_empty());
    assert_eq!(net.status(1), Status::Seeking(Seeking::Contacting));
    net.run_for(Duration::from_millis(1));
    assert_eq!(net.founders, [1]);
}

#[test]
fn a_remembered_member_is_a_way_in_without_a_portal() {
    let mut net = Net::channel_of(3);
    net.start(4, spec().known_members([remote(2).contact]));
    net.run_for(secs(10));
    assert_eq!(net.founders, [1]);
    net.assert_whole();
}

#[test]
fn a_silent_portal_is_asked_ever_more_rarely_and_the_channel_is_not_founded() {
    let mut net = Net::default();
    net.start(1, spec().portal(addr(2)));
    net.run_for(secs(20));
    assert!(net.founders.is_empty());
    assert_eq!(net.status(1), Status::Seeking(Seeking::NoAnswer));

    let mut asked_at_ms = Vec::new();
    for sent in &net.sent {
        if matches!(sent.message, OverlayMessage::Hello { portal: Some(_), .. }) {
            asked_at_ms.push((sent.at - Instant::ZERO).as_millis());
        }
    }
    assert_eq!(asked_at_ms, [0, 250, 750, 1750, 3750, 7750, 12_750, 17_750]);
}

#[test]
fn a_node_whose_portal_is_no_member_founds_only_after_the_ring_has_answered() {
    let mut net = Net::default();
    net.outsiders.insert(2);
    net.join(1, 2);
    assert!(net.founders.is_empty());
    net.with(1, |overlay, now| overlay.on_ring(now, None));
    assert_eq!(net.status(1), Status::Seeking(Seeking::NoAnswer));
    net.with(1, |overlay, now| overlay.on_ring(now, Some(Vec::new())));
    assert_eq!(net.founders, [1]);
}

#[test]
fn of_seekers_that_wait_for_each_other_only_the_least_founds_the_channel() {
    let mut net = Net::default();
    net.start(1, spec().portal(addr(2)));
    net.start(2, spec().portal(addr(3)));
    net.start(3, spec().portal(addr(1)));
    net.run_for(secs(15));
    assert_eq!(net.founders, [1]);
    net.assert_whole();
}

#[test]
fn a_node_that_is_barred_does_not_found_a_channel_of_its_own() {
    let mut net = Net::default();
    net.start(1, spec().portal(addr(2)));
    net.send(2, 1, OverlayMessage::Answer { portal: Some(0), standing: Standing::Barred });
    net.run_for(secs(10));
    assert!(net.founders.is_empty());
    assert_eq!(net.status(1), Status::Seeking(Seeking::Barred));
}

#[test]
fn up_to_one_more_than_the_degree_all_members_link_to_each_other() {
    let mut net = Net::channel_of(1);
    for number in 2..=DEGREE as u8 + 1 {
        net.join(number, number - 1);
        net.assert_whole();
    }
    assert_eq!(net.founders, [1]);
}

#[test]
fn a_newcomer_takes_the_middle_of_two_edges_and_changes_no_other() {
    let mut net = Net::channel_of(8);
    let before = net.edges();
    net.join(9, 1);
    net.assert_whole();

    let after = net.edges();
    let pinned_ends: Vec<u8> = before.difference(&after).flatten().copied().collect();
    assert_eq!(pinned_ends.len(), DEGREE);
    assert_eq!(BTreeSet::from_iter(pinned_ends), net.neighbours(9));
    assert!(after.difference(&before).all(|edge| edge.contains(&9)));
}

#[test]
fn newcomers_that_come_at_once_all_get_their_degree() {
    let mut net = Net::channel_of(6);
    for number in 7..=12 {
        net.start(number, spec().portal(addr(1)));
    }
    net.run_for(secs(30));
    net.assert_whole();
}

#[test]
fn a_pinned_edge_carries_traffic_until_its_ends_have_caught_up() {
    let mut net = Net::channel_of(8);
    net.is_behind = true;
    net.join(9, 1);
    assert_eq!(net.retiring_ends(), DEGREE);
    net.is_behind = false;
    net.run_for(secs(1));
    assert_eq!(net.retiring_ends(), 0);
}

#[test]
fn a_pinned_edge_closes_after_ten_seconds_even_if_its_ends_are_behind() {
    let mut net = Net::channel_of(8);
    net.is_behind = true;
    net.join(9, 1);
    net.run_for(secs(10));
    assert_eq!(net.retiring_ends(), 0);
}

#[test]
fn a_leavers_neighbours_pair_off_before_any_round_of_searching() {
    let mut net = Net::channel_of(12);
    let orphans = net.neighbours(12);
    let before = net.edges();
    net.leave(12);
    net.run_for(Duration::from_millis(50));
    net.assert_whole();

    let after = net.edges();
    let new_ends: BTreeSet<u8> = after.difference(&before).flatten().copied().collect();
    assert_eq!(new_ends, orphans);
}

#[test]
fn the_holes_that_a_crash_leaves_are_filled() {
    for crashed in [1, 5, 10] {
        let mut net = Net::channel_of(10);
        net.crash(crashed);
        net.run_for(secs(30));
        net.assert_whole();
    }
}

#[test]
fn a_member_whose_neighbours_all_crash_gets_back_in_through_its_sample() {
    let mut net = Net::channel_of(12);
    // The portal is one of the neighbours that crash.
    let survivor = *net.neighbours(1).first().unwrap();
    for neighbour in net.neighbours(survivor) {
        net.crash(neighbour);
    }
    assert!(matches!(net.status(survivor), Status::Seeking(_)));
    net.run_for(secs(60));
    net.assert_whole();
    assert_eq!(net.founders, [1]);
}

#[test]
fn two_islands_become_one_when_a_member_is_referred_to_the_other() {
    let mut net = Net::channel_of(6);
    net.start(11, spec());
    for number in 12..=16 {
        net.join(number, 11);
    }
    net.with(3, |overlay, now| overlay.on_foreign_member(now, remote(13).contact));
    net.run_for(secs(30));
    net.assert_whole();
}

#[test]
fn a_full_member_refuses_a_request_for_which_nothing_is_reserved() {
    let mut net = Net::channel_of(5);
    net.send(9, 1, EdgeMessage::Request { replacing: Some(remote(2).peer()) }.into());
    net.run_for(secs(1));
    let answer = net.sent.iter().find(|sent| sent.to == 9).unwrap();
    assert_eq!(answer.message, EdgeMessage::Refuse.into());
    net.assert_whole();
}

#[test]
fn a_stranger_that_was_not_greeted_is_not_believed() {
    let mut net = Net::channel_of(1);
    let standing = Standing::Member { has_room: true, root: [0; 8] };
    net.send(9, 1, OverlayMessage::Answer { portal: None, standing });
    net.send(9, 1, OverlayMessage::Answer { portal: Some(0), standing });
    net.send(9, 1, OverlayMessage::Members { contacts: vec![remote(8).contact] });
    net.run_for(secs(1));
    assert!(net.overlay(1).known_members().is_empty());
    assert!(net.sent.iter().all(|sent| sent.from == 9));
}
