//! What the network may do to datagrams and addresses.

use std::sync::{Arc, Mutex};

use rand::{RngExt, SeedableRng};
use relaygrid_sim::*;

use crate::net::*;

fn record(net: &mut Net) -> Arc<Mutex<Vec<Datagram>>> {
    let tape = Arc::new(Mutex::new(Vec::new()));
    let recorder = tape.clone();
    net.set_filter(move |datagram| {
        recorder.lock().unwrap().push(datagram.clone());
        true
    });
    tape
}

#[test]
fn a_member_whose_address_changes_in_mid_stream_keeps_its_neighbours_and_loses_nothing() {
    let mut net = Net::seeded(1).with_channel_of(10);
    let (mover, talker) = (net.members[3], net.members[4]);
    let neighbours = net.neighbours(mover);
    net.events(mover);
    for speaker in [mover, talker, mover] {
        net.chatter(speaker, secs(1));
        net.change_address(mover);
        net.chatter(speaker, secs(12));
    }
    net.assert_all_delivered();
    assert_eq!(net.neighbours(mover), neighbours);
    assert!(!net.events(mover).iter().any(|event| matches!(event, Event::Neighbours(_))));
}

#[test]
fn large_messages_complete_when_the_path_shrinks_in_mid_stream() {
    let mut net = Net::seeded(1).with_channel_of(3);
    let (sender, tape) = (net.members[0], record(&mut net));
    let usual_size = || {
        let mut sizes: Vec<_> = tape.lock().unwrap().drain(..).map(|it| it.bytes.len()).collect();
        sizes.retain(|&size| size >= 1200);
        sizes.sort_unstable();
        sizes[sizes.len() / 2]
    };
    net.say(sender, vec![1; 1 << 20]);
    net.run_for(millis(700));
    assert_eq!(usual_size(), 1452);
    net.set_network(Network::default().mtu(1280));
    net.say(sender, vec![2; 1 << 20]);
    net.assert_all_delivered();
    assert_eq!(usual_size(), 1232);
}

#[test]
fn no_payload_is_seen_on_the_wire() {
    let mut net = Net::seeded(1).with_channel_of(3);
    let tape = record(&mut net);
    net.say(net.members[0], "a plain secret");
    net.assert_all_delivered();
    assert!(
        !tape.lock().unwrap().iter().any(|it| it.bytes.windows(6).any(|part| part == b"secret"))
    );
}

#[test]
fn a_truncated_replayed_altered_or_junk_datagram_is_counted_and_changes_nothing_else() {
    let run = |is_attacked: bool| {
        let mut net = Net::seeded(1);
        let tape = record(&mut net);
        let mut net = net.with_channel_of(3);
        let victim = net.members[1];
        net.chatter(net.members[0], secs(1));
        net.set_filter(|_| true);
        net.run_for(secs(1));

        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mut bad = Vec::new();
        // Only what has surely arrived is a replay.
        let is_stun = |it: &Datagram| it.bytes[0] < 0x80;
        for real in tape
            .lock()
            .unwrap()
            .iter()
            .filter(|it| it.to == net.addr(victim) && is_attacked && !is_stun(it))
        {
            let len = real.bytes.len();
            let mut variants = vec![real.bytes.clone(), (0..len).map(|_| rng.random()).collect()];
            variants.extend((0..len).map(|cut| real.bytes[..cut].to_vec()));
            variants.extend((0..len).map(|at| {
                let mut altered = real.bytes.clone();
                altered[at] ^= 1 << rng.random_range(0..8);
                altered
            }));
            bad.extend(variants.into_iter().map(|bytes| Datagram { bytes, ..*real }));
        }
        let (before, count) = (net.node(victim).stats().dropped(), bad.len() as u64);
        bad.into_iter().for_each(|datagram| net.inject(datagram));
        net.run_for(millis(1));
        assert_eq!(net.node(victim).stats().dropped() - before, count);

        net.chatter(victim, secs(1));
        net.assert_all_delivered();
        (count > 5000, net.trace_hash(), net.events(victim))
    };
    let (attacked, quiet) = (run(true), run(false));
    assert!(attacked.0);
    assert_eq!((attacked.1, attacked.2), (quiet.1, quiet.2));
}

#[test]
fn a_copy_that_races_ahead_from_another_address_does_not_steal_the_link() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let (sender, thief) = (net.members[0], net.add_host());
    let (thief, tape) = (net.addr(thief), record(&mut net));
    let (mut given, mut drawn) = (0, 0);
    for _ in 0..100 {
        net.say(sender, "x");
        net.run_for(millis(1));
        for datagram in std::mem::take(&mut *tape.lock().unwrap()) {
            if datagram.to == thief {
                drawn += datagram.bytes.len();
            } else {
                given += datagram.bytes.len();
                net.inject(Datagram { from: thief, ..datagram });
            }
        }
    }
    net.assert_all_delivered();
    assert!(drawn > 0 && drawn < given);
}

#[test]
fn an_idle_channel_outlives_many_keys() {
    let mut net = Net::seeded(1).with_channel_of(12);
    let portal = net.members[0];

    assert_eq!(net.disturbed_during(|net| net.run_for(secs(600))), []);
    net.say(portal, "still here");
    net.run_for(millis(400));
    assert_eq!(net.audit().delivered, 11);
}

#[test]
fn idle_neighbours_stay_neighbours_under_loss() {
    let mut net = Net::seeded(1).with_channel_of(10);
    net.set_network(Network::default().loss(0.2));
    assert_eq!(net.disturbed_during(|net| net.run_for(secs(1800))), []);
}
