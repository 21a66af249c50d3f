//! The scenarios. Each panics if the shell fails it.

use std::{collections::HashMap, net::SocketAddr};

use relaygrid_core::{
    Bytes, ChannelSpec, Event, Identity, MAX_LATEST_SIZE, MAX_MESSAGE_SIZE, Message, PeerId,
    Priority, PublishError, Status,
};

use crate::{Member, Shell};

/// Declares a module of tests that run every scenario on one shell.
#[macro_export]
macro_rules! conform {
    ($module:ident, $shell:expr) => {
        $crate::conform!(
            @tests $module,
            $shell,
            everyone_hears_everyone_once_and_in_order,
            what_is_published_before_any_link_is_held_and_then_delivered_once,
            the_same_bytes_a_hundred_times_are_a_hundred_messages,
            every_size_arrives_or_is_refused_and_later_ones_work,
            a_publisher_waits_for_room_and_keeps_its_order,
            each_priority_carries_small_and_large_messages_in_order,
            a_small_realtime_channel_is_a_full_mesh,
            latest_values_arrive_up_to_their_limit,
            a_member_that_flushes_and_leaves_loses_nothing,
            a_restart_with_the_same_key_is_a_new_epoch,
            two_nodes_with_one_key_are_reported,
            a_change_of_port_in_mid_stream_loses_nothing,
            junk_is_counted_and_dropped
        );
    };
    (@tests $module:ident, $shell:expr, $($scenario:ident),*) => {
        mod $module {
            use super::*;
            $(
                #[test]
                fn $scenario() {
                    $crate::scenarios::$scenario(&$shell);
                }
            )*
        }
    };
}

type Peer = Box<dyn Member>;

fn identity(number: usize) -> Identity {
    Identity::from_secret([number as u8; 32])
}

fn start(shell: &dyn Shell, number: usize, portal: Option<SocketAddr>) -> Peer {
    shell.start(identity(number), ChannelSpec::new("conformance", "lobby").portals(portal))
}

/// Reads events until one is of interest. No scenario here may see a gap.
fn until<T>(peer: &mut Peer, mut wanted: impl FnMut(Event) -> Option<T>) -> T {
    loop {
        let event = peer.next_event();
        assert!(!matches!(event, Event::Gap(_)), "{event:?}");
        if let Some(found) = wanted(event) {
            return found;
        }
    }
}

fn message(peer: &mut Peer) -> Message {
    until(peer, |event| if let Event::Message(message) = event { Some(message) } else { None })
}

fn connect(peer: &mut Peer) {
    until(peer, |event| {
        matches!(event, Event::Status(status) if status.is_connected()).then_some(())
    });
}

fn say(peer: &mut Peer, payload: impl Into<Bytes>) {
    peer.publish(payload.into()).expect("publish");
}

fn channel_of<const N: usize>(shell: &dyn Shell) -> [Peer; N] {
    let mut portal = None;
    let mut peers = std::array::from_fn(|number| {
        let peer = start(shell, number, portal);
        portal.get_or_insert(peer.addr());
        peer
    });
    for peer in &mut peers {
        connect(peer);
    }
    peers
}

/// More members than the degree allows as neighbours, so edges are pinned and messages relayed.
pub fn everyone_hears_everyone_once_and_in_order(shell: &dyn Shell) {
    let mut peers = channel_of::<12>(shell);
    for seq in 1..=50 {
        for (number, peer) in peers.iter_mut().enumerate() {
            say(peer, format!("{number} {seq}"));
        }
    }
    let numbers: HashMap<PeerId, usize> = (0..12).map(|n| (identity(n).peer_id(), n)).collect();
    for (own, peer) in peers.iter_mut().enumerate() {
        let mut last = [0; 12];
        for _ in 0..50 * 11 {
            let Message { origin, seq, payload, .. } = message(peer);
            let number = numbers[&origin];
            last[number] += 1;
            assert_eq!((seq, payload), (last[number], format!("{number} {seq}").into()));
        }
        assert_eq!(last[own], 0);
    }
}

/// Both at a founder and at a seeker.
pub fn what_is_published_before_any_link_is_held_and_then_delivered_once(shell: &dyn Shell) {
    let mut founder = start(shell, 0, None);
    assert_eq!(founder.next_event(), Event::Status(Status::Alone));
    say(&mut founder, "early");
    let mut seeker = start(shell, 1, Some(founder.addr()));
    say(&mut seeker, "early");
    let mut peers = [founder, seeker];
    for peer in &mut peers {
        assert_eq!(message(peer).payload, "early");
    }
    for peer in &mut peers {
        say(peer, "late");
    }
    for peer in &mut peers {
        assert_eq!(message(peer).payload, "late");
    }
}

/// A message is known by its number, not by its content.
pub fn the_same_bytes_a_hundred_times_are_a_hundred_messages(shell: &dyn Shell) {
    let [mut sender, mut receiver, _third] = channel_of(shell);
    for _ in 0..100 {
        say(&mut sender, "again");
    }
    assert!((1..=100).all(|seq| message(&mut receiver).seq == seq));
}

/// The sizes are those around the datagram, bundle and message limits.
pub fn every_size_arrives_or_is_refused_and_later_ones_work(shell: &dyn Shell) {
    let [mut sender, mut receiver] = channel_of(shell);
    let edges = [1 << 14, 1 << 16, 1 << 17].into_iter().flat_map(|edge| edge - 6..edge + 3);
    let limit = MAX_MESSAGE_SIZE;
    for size in (0..66).chain(900..1500).chain(edges).chain([limit - 1, limit, limit + 1, 0]) {
        let payload = Bytes::from_iter((0..size).map(|i| (i % 251) as u8));
        match sender.publish(payload.clone()) {
            Ok(_) => assert!(size <= limit && message(&mut receiver).payload == payload, "{size}"),
            Err(error) => assert_eq!(error, PublishError::TooLarge { size: limit + 1, limit }),
        }
    }
}

/// Small messages one at a time are sent in their short form, and large ones are not.
pub fn each_priority_carries_small_and_large_messages_in_order(shell: &dyn Shell) {
    for priority in [Priority::Realtime, Priority::Normal, Priority::Bulk] {
        let spec = ChannelSpec::new("conformance", "lobby").priority(priority);
        let mut sender = shell.start(identity(0), spec.clone());
        let mut receiver = shell.start(identity(1), spec.portal(sender.addr()));
        connect(&mut sender);
        connect(&mut receiver);
        for number in 0..30 {
            let size = if number % 10 == 5 { 200_000 } else { 64 };
            let payload = Bytes::from(vec![number; size]);
            say(&mut sender, payload.clone());
            assert_eq!(message(&mut receiver).payload, payload);
        }
    }
}

/// The members also defer their checks.
pub fn a_small_realtime_channel_is_a_full_mesh(shell: &dyn Shell) {
    const MEMBERS: usize = 6;
    let spec = ChannelSpec::new("conformance", "lobby").degree(3);
    let spec = spec.priority(Priority::Realtime).deferred_checks(true);
    let mut peers = vec![shell.start(identity(0), spec.clone())];
    for number in 1..MEMBERS {
        peers.push(shell.start(identity(number), spec.clone().portal(peers[0].addr())));
    }
    for peer in &mut peers {
        until(peer, |event| {
            matches!(event, Event::Neighbours(all) if all.len() == MEMBERS - 1).then_some(())
        });
    }
    for seq in 1..=20 {
        say(&mut peers[0], format!("move {seq}"));
        for peer in &mut peers[1..] {
            assert_eq!(message(peer).payload, format!("move {seq}"));
        }
    }
}

/// Several times what the outbox holds.
pub fn a_publisher_waits_for_room_and_keeps_its_order(shell: &dyn Shell) {
    let [mut sender, mut receiver] = channel_of(shell);
    let payload = |number: u64| Bytes::from(number.to_be_bytes().repeat(2000));
    for batch in 0..4 {
        let numbers = batch * 100..(batch + 1) * 100;
        for number in numbers.clone() {
            say(&mut sender, payload(number));
        }
        assert!(
            numbers.into_iter().all(|number| message(&mut receiver).payload == payload(number))
        );
    }
}

/// Nothing is lost on loopback, so each value arrives if it is awaited before the next.
pub fn latest_values_arrive_up_to_their_limit(shell: &dyn Shell) {
    let [mut player, mut watcher] = channel_of(shell);
    for (seq, size) in (1..).zip([0, 24, 2000, MAX_LATEST_SIZE]) {
        player.publish_latest(vec![7; size].into()).expect("publish_latest");
        let value =
            until(
                &mut watcher,
                |event| if let Event::Latest(value) = event { Some(value) } else { None },
            );
        assert!(value.seq == seq && value.payload == vec![7; size]);
    }
    let (size, limit) = (MAX_LATEST_SIZE + 1, MAX_LATEST_SIZE);
    assert_eq!(
        player.publish_latest(vec![7; size].into()),
        Err(PublishError::TooLarge { size, limit })
    );
}

/// The others see it go, too.
pub fn a_member_that_flushes_and_leaves_loses_nothing(shell: &dyn Shell) {
    let [mut leaver, mut stayers @ ..] = channel_of::<5>(shell);
    for _ in 0..500 {
        say(&mut leaver, vec![1; 1000]);
    }
    leaver.leave();
    assert_eq!(leaver.publish("after".into()), Err(PublishError::NotJoined));
    drop(leaver);
    for stayer in &mut stayers {
        let (mut last, mut is_gone) = (0, false);
        until(stayer, |event| {
            match event {
                Event::Message(message) => {
                    assert_eq!(message.seq, std::mem::replace(&mut last, message.seq) + 1)
                }
                Event::Neighbours(peers) => is_gone = !peers.contains(&identity(0).peer_id()),
                _ => {}
            }
            (last == 500 && is_gone).then_some(())
        });
    }
}

/// Numbers begin again, and both directions work.
pub fn a_restart_with_the_same_key_is_a_new_epoch(shell: &dyn Shell) {
    let [mut portal, mut phoenix] = channel_of(shell);
    say(&mut phoenix, "first life");
    let first = message(&mut portal);
    drop(phoenix);
    let mut phoenix = start(shell, 1, Some(portal.addr()));
    say(&mut phoenix, "second life");
    let second = message(&mut portal);
    assert_eq!(
        (second.origin, second.seq, &second.payload[..]),
        (first.origin, 1, &b"second life"[..])
    );
    assert_ne!(second.epoch, first.epoch);
    say(&mut portal, "welcome");
    assert_eq!(message(&mut phoenix).payload, "welcome");
}

/// Both the one that is displaced and the portal hear of it.
pub fn two_nodes_with_one_key_are_reported(shell: &dyn Shell) {
    let mut peers = channel_of::<2>(shell);
    let _twin = start(shell, 1, Some(peers[0].addr()));
    for peer in &mut peers {
        until(peer, |event| (event == Event::Conflict(identity(1).peer_id())).then_some(()));
    }
}

/// The link survives: the neighbour never sees the mover go.
pub fn a_change_of_port_in_mid_stream_loses_nothing(shell: &dyn Shell) {
    let mut peers = channel_of::<2>(shell);
    for round in 0..3 {
        for _ in 0..50 {
            for peer in &mut peers {
                say(peer, vec![round; 2000]);
            }
        }
        let old = peers[1].addr();
        peers[1].rebind();
        assert_ne!(peers[1].addr(), old);
        for (peer, seq) in (0..2).flat_map(|peer| (1..=50).map(move |seq| (peer, seq))) {
            let got = until(&mut peers[peer], |event| match event {
                Event::Message(message) => Some(message.seq),
                Event::Status(status) if !status.is_connected() => panic!("{status}"),
                _ => None,
            });
            assert_eq!(got, 50 * u64::from(round) + seq);
        }
    }
}

/// Every first byte, and lengths from none to more than any node sends.
pub fn junk_is_counted_and_dropped(shell: &dyn Shell) {
    let [mut sender, mut victim] = channel_of(shell);
    let before = victim.stats().dropped();
    for first in 0..=255u8 {
        shell.inject(victim.addr(), &vec![first; usize::from(first) * 11 % 2000]);
        if first % 16 == 15 {
            say(&mut sender, vec![first]);
            assert_eq!(message(&mut victim).payload, vec![first]);
        }
    }
    // A busy machine may also make the sender repeat its handshake, which counts as a replay.
    assert!(victim.stats().dropped() - before >= 256);
    assert_eq!((victim.stats().links, victim.stats().violations), (1, 0));
}
