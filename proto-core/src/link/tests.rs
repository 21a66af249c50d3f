//! Two link tables, joined by hand on virtual time.

use alloc::{vec, vec::Vec};
use core::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use rand::SeedableRng;

use super::*;
use crate::{
    base::{identity::Identity, random::Rng, route::Route, time::Instant},
    model::config::Config,
    wire::{
        message::{DirectMessage, Encoded, Envelope, Part},
        packet::*,
        ring::{Heading, Id, RingMessage},
    },
};

fn addr(host: usize) -> SocketAddr {
    ([192, 0, (host >> 8) as u8, host as u8], 4100).into()
}

fn links(number: u8, config: Config) -> Links {
    Links::new(
        Instant::ZERO,
        config,
        &Identity::from_secret([number; 32]),
        Rng::seed_from_u64(number.into()),
    )
}

fn sent(links: &mut Links, now: Instant) -> Vec<Vec<u8>> {
    let mut buffer = Vec::new();
    core::iter::from_fn(|| links.poll_transmit(now, 1, &mut buffer).map(|_| buffer.clone()))
        .collect()
}

fn events(links: &mut Links) -> Vec<LinkEvent> {
    core::iter::from_fn(|| links.poll_event())
        .filter(|event| !matches!(event, LinkEvent::Met { .. }))
        .collect()
}

fn message(body: &'static [u8]) -> Encoded {
    Encoded { body: Bytes::from_static(body), ..Encoded::default() }
}

struct Pair {
    now: Instant,
    ends: [Links; 2],
    link: LinkId,
    is_cut: bool,
    /// Every datagram that the dialler has sent.
    dialler_sent: Vec<Vec<u8>>,
}

impl Pair {
    fn dialling(answerer: Links) -> Self {
        let now = Instant::ZERO;
        let mut dialler = links(1, Config::default());
        let link = dialler.connect(now, addr(1)).unwrap();
        Self { now, ends: [dialler, answerer], link, is_cut: false, dialler_sent: Vec::new() }
    }

    fn linked() -> Self {
        let mut pair = Self::dialling(links(2, Config::default()));
        pair.run_for(1);
        pair
    }

    fn run_for(&mut self, secs: u64) {
        let end = self.now + Duration::from_secs(secs);
        loop {
            while let Some(from) = self.ends.iter().position(Links::wants_to_transmit) {
                for mut datagram in sent(&mut self.ends[from], self.now) {
                    if from == 0 {
                        self.dialler_sent.push(datagram.clone());
                    }
                    if !self.is_cut {
                        self.ends[1 - from].handle_datagram(
                            self.now,
                            Route::new(addr(from)),
                            &mut datagram,
                        );
                    }
                }
            }
            let next = self.ends.iter().filter_map(Links::deadline).min().filter(|&at| at <= end);
            let Some(next) = next else {
                self.now = end;
                return;
            };
            self.now = self.now.max(next);
            for links in &mut self.ends {
                links.handle_timeout(self.now);
            }
        }
    }

    fn open(&self) -> [usize; 2] {
        self.ends.each_ref().map(|links| links.stats().links)
    }
}

fn init(number: usize) -> Vec<u8> {
    let mut ephemeral = [9; 32];
    ephemeral[..8].copy_from_slice(&(number as u64).to_be_bytes());
    Packet::Init { from: LinkId(1), cookie: Cookie::default(), ephemeral }.to_vec()
}

#[test]
fn a_flood_of_inits_draws_small_answers_and_cookies_while_a_real_dialler_gets_in() {
    let now = Instant::ZERO;
    let mut answerer = links(2, Config::default());
    let mut retries = 0;
    for stranger in 10..1010 {
        answerer.handle_datagram(now, Route::new(addr(stranger)), &mut init(stranger));
        let [answer] = &sent(&mut answerer, now)[..] else { panic!("not one answer") };
        assert!(answer.len() <= 3 * INIT_LEN);
        retries += usize::from(matches!(Packet::decode(answer), Ok(Packet::Retry { .. })));
    }
    assert_eq!(retries, 1000 - 64);
    let mut pair = Pair::dialling(answerer);
    pair.run_for(0);
    assert_eq!(pair.open(), [1, 1]);
}

#[test]
fn a_silent_address_is_sent_a_kilobyte_and_then_reported() {
    let mut pair = Pair { is_cut: true, ..Pair::dialling(links(2, Config::default())) };
    pair.run_for(60);
    assert_eq!(pair.dialler_sent.concat().len(), 1024);
    assert_eq!(events(&mut pair.ends[0]), [LinkEvent::Unreachable(addr(1), Obstacle::Silence)]);
}

#[test]
fn another_version_is_answered_and_reported_as_a_mismatch() {
    let Pair { now, ends: [mut dialler, mut answerer], link, .. } =
        Pair::dialling(links(2, Config::default()));
    let mut foreign = Packet::ForeignInit { from: link, version: 7 }.to_vec();
    answerer.handle_datagram(now, Route::new(addr(0)), &mut foreign);
    assert_eq!(sent(&mut answerer, now), [Packet::WrongVersion { to: link, version: 1 }.to_vec()]);

    dialler.handle_datagram(
        now,
        Route::new(addr(1)),
        &mut Packet::WrongVersion { to: link, version: 7 }.to_vec(),
    );
    assert_eq!(events(&mut dialler), [LinkEvent::Unreachable(addr(1), Obstacle::Version(7))]);
}

#[test]
fn a_damaged_handshake_datagram_does_not_spoil_the_true_one() {
    let Pair { now, mut ends, .. } = Pair::dialling(links(2, Config::default()));
    for from in [0, 1, 0] {
        let mut datagram = sent(&mut ends[from], now).remove(0);
        let route = Route::new(addr(from));
        for at in 0..datagram.len() {
            let mut damaged = datagram.clone();
            damaged[at] ^= 1;
            ends[1 - from].handle_datagram(now, route, &mut damaged);
        }
        ends[1 - from].handle_datagram(now, route, &mut datagram);
    }
    assert_eq!(ends.each_ref().map(|links| links.stats().links), [1, 1]);
}

#[test]
fn a_link_that_nothing_uses_sends_nothing_and_lapses() {
    let mut pair = Pair::linked();
    pair.dialler_sent.clear();
    pair.run_for(60);
    assert_eq!((pair.dialler_sent.len(), pair.open()), (0, [0, 0]));
}

#[test]
fn a_link_in_use_is_pinged_changes_its_key_and_dies_with_its_peer() {
    let mut pair = Pair::linked();
    pair.ends[0].hold(pair.link);
    pair.run_for(300);
    let last = Packet::decode(pair.dialler_sent.last().unwrap());
    assert!(matches!(last, Ok(Packet::Data(DataHeader { generation: 2, .. }))));
    assert_eq!(pair.open(), [1, 1]);
    pair.is_cut = true;
    pair.run_for(11);
    assert_eq!(
        events(&mut pair.ends[0]),
        [LinkEvent::Closed { link: pair.link, has_failed: true, violation: None }]
    );
}

#[test]
fn a_node_that_was_stalled_does_not_blame_its_peer() {
    let mut pair = Pair { is_cut: true, ..Pair::linked() };
    pair.ends[0].send_unchecked(pair.now, pair.link, Lane::Control, message(b"late"));
    pair.run_for(0);
    pair.now += Duration::from_secs(20);
    pair.is_cut = false;
    pair.run_for(1);
    assert!(
        matches!(&events(&mut pair.ends[1])[..], [LinkEvent::Message(_, body)] if body == "late")
    );
}

#[test]
fn control_goes_ahead_of_bulk() {
    let mut pair = Pair::linked();
    pair.ends[0].send_unchecked(pair.now, pair.link, Lane::Bulk, message(&[0; 60_000]));
    pair.ends[0].send_unchecked(pair.now, pair.link, Lane::Control, message(b"urgent"));
    pair.run_for(1);
    let size = |event| if let LinkEvent::Message(_, body) = event { body.len() } else { 0 };
    assert_eq!(events(&mut pair.ends[1]).into_iter().map(size).collect::<Vec<_>>(), [6, 60_000]);
}

#[test]
fn a_peer_that_sends_an_oversized_message_loses_its_link() {
    let mut pair = Pair::linked();
    pair.ends[0].send_unchecked(pair.now, pair.link, Lane::Bulk, message(&[0; 140_000]));
    pair.run_for(1);
    assert_eq!((pair.open(), pair.ends[1].stats().violations), ([0, 0], 1));
}

#[test]
fn a_message_that_the_peer_would_refuse_is_not_sent() {
    let lookup = |ids: usize| {
        let message = RingMessage::Solicit { target: Id([0; 32]), ids: vec![Id([1; 32]); ids] };
        Envelope::Ring { heading: Heading { token: None, time: 0 }, message }.encode(Bytes::new())
    };
    let direct = |size: usize| {
        let part = Part::Direct { message: DirectMessage::Data };
        Envelope::Channel { channel: crate::base::ids::ChannelId([0; 16]), part }
            .encode(vec![0; size].into())
    };
    let mut pair = Pair::linked();
    for lane in [Lane::Control, Lane::Bulk, Lane::Unreliable] {
        let room = lane.max_size() - direct(0).size();
        for message in [lookup(64), lookup(65), direct(room + 1), direct(room)] {
            pair.ends[0].send(pair.now, pair.link, lane, message);
        }
        pair.run_for(1);
        let size = |event| if let LinkEvent::Message(_, body) = event { body.len() } else { 0 };
        let sizes: Vec<_> = events(&mut pair.ends[1]).into_iter().map(size).collect();
        assert_eq!(sizes, [lookup(64).size(), lane.max_size()]);
    }
    assert_eq!(pair.open(), [1, 1]);
}

#[test]
fn links_beyond_the_limit_for_one_address_displace_idle_ones() {
    let mut answerer = links(2, Config::default().max_links_per_ip(2).unwrap());
    let mut counts = vec![];
    for number in 3..7 {
        let mut pair = Pair::dialling(answerer);
        pair.ends[0] = links(number, Config::default());
        pair.ends[0].connect(pair.now, addr(1));
        pair.run_for(0);
        counts.push(pair.open());
        [_, answerer] = pair.ends;
    }
    assert_eq!(counts, [[1, 1], [1, 2], [1, 2], [1, 2]]);
}
