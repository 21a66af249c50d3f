//! Members that deliver an origin's messages before they have checked its signatures.

use relaygrid_sim::*;

use crate::{cheats::MOVES, lines::apart, mesh::realtime, net::*};

fn deferring() -> ChannelSpec {
    realtime().deferred_checks(true)
}

/// Has `host` publish a position 50 times a second.
fn play(net: &mut Net, host: Host, seconds: u64) {
    let channel = net.channel;
    for _ in 0..50 * seconds {
        _ = net.publish(host, channel, vec![0]);
        net.run_for(millis(20));
    }
}

/// The last message that a member was given, and the first that it was told to doubt.
fn last_and_doubted(net: &mut Net, host: Host) -> (u64, Option<u64>) {
    let (mut last, mut doubted) = (0, None);
    for event in net.events(host) {
        match event {
            Event::Message(message) => last = message.seq,
            Event::Evicted(Eviction { cause: Cause::BadSignature, doubt_from, .. }) => {
                doubted = doubt_from.map(|(_, seq)| seq);
            }
            _ => {}
        }
    }
    (last, doubted)
}

#[test]
fn honest_members_hear_everything_and_a_newcomer_is_told_where_to_start() {
    let mut net = Net::new(1, apart(40).loss(0.05), deferring().degree(4)).with_channel_of(8);
    let speaker = net.members[1];
    play(&mut net, speaker, 1);
    net.spec = lobby().degree(4);
    let newcomer = net.join_through(&[net.members[0]]);
    play(&mut net, speaker, 3);
    net.assert_all_delivered();
    assert_eq!(last_and_doubted(&mut net, newcomer), (200, None));
}

#[test]
fn a_bad_signature_before_a_silence_is_found_and_its_message_is_named() {
    let mut net = Net::new(1, apart(40), deferring()).with_channel_of(2);
    let [cheat, listener] = net.members[..] else { panic!() };
    play(&mut net, cheat, 1);
    net.run_for(secs(1));
    net.turn(cheat, Some(Cheat::Missign));
    for seq in 51..100 {
        net.say(cheat, "perhaps badly signed");
        net.run_for(millis(250));
        let (last, doubted) = last_and_doubted(&mut net, listener);
        assert_eq!(last, seq);
        if doubted.is_some() {
            assert_eq!((doubted, net.neighbours(listener)), (Some(seq), Vec::new()));
            return;
        }
    }
    panic!("no signature was found to be bad");
}

#[test]
fn a_cheat_that_spoils_some_signatures_is_dropped_and_gets_nobody_else_blamed() {
    for seed in 0..6 {
        // With too many for a mesh, or with members outside it, bundles are passed on as they come.
        let spec = deferring().degree(3).rule(MOVES);
        let mut net =
            Net::new(seed, apart(40).loss(0.05), spec).with_channel_of([6, 20][seed as usize % 2]);
        net.spec = lobby().degree(3).rule(MOVES);
        let cheat = net.members[2];
        play(&mut net, cheat, 1);
        let witnesses = net.neighbours(cheat);
        net.turn(cheat, Some(Cheat::Missign));
        for _ in 0..3 {
            net.join_through(&[net.members[0]]);
            play(&mut net, cheat, 1);
        }
        let mut evictions = 0;
        for host in witnesses {
            let (last, doubted) = last_and_doubted(&mut net, host);
            if let Some(doubted) = doubted {
                assert!(doubted > 45 && last < doubted + 25, "{doubted} to {last}");
                evictions += 1;
            }
        }
        assert!(evictions > 0);

        let honest = net.members[0];
        play(&mut net, honest, 1);
        net.wait("every message", |net| net.audit().missing == 0);
        assert_eq!(net.audit().check(), Ok(()));
    }
}
