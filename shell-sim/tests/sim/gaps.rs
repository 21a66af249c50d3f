//! Members that fall behind the logs are told of all that they missed, and miss no more than they must.

use relaygrid_sim::*;

use crate::net::*;

fn town(seed: u64) -> Net {
    Net::new(seed, Network::default().latency(millis(5)..=millis(15)), lobby())
}

/// Has `host` say a line at each `interval`.
fn talk(net: &mut Net, host: Host, lines: u64, interval: std::time::Duration) {
    for _ in 0..lines {
        net.say(host, "a line");
        net.run_for(interval);
    }
}

#[test]
fn a_sleeper_hears_of_all_that_was_said_by_one_who_began_and_ended_while_it_slept() {
    for (seed, clock_runs) in [(1, true), (2, false), (3, true)] {
        let mut net = Net::seeded(seed).with_channel_of(3);
        let [talker, sleeper, third] = net.members[..] else { panic!() };
        net.sleep(sleeper, secs(900), clock_runs);
        net.run_for(secs(35));
        talk(&mut net, talker, 80, secs(10));
        net.leave(third);
        net.run_for(secs(65));
        net.assert_gaps_were_unavoidable();
        // The line at 295 s has expired by 900 s, and the one at 305 s has not.
        assert_eq!(net.gaps(sleeper), [(1, 27)]);
    }
}

#[test]
fn a_sleeper_that_is_just_too_late_loses_only_what_has_expired() {
    for seed in 1..=3 {
        let mut net = Net::seeded(seed).with_log_age(secs(60)).with_channel_of(4);
        let (talker, sleeper) = (net.members[0], net.members[3]);
        talk(&mut net, talker, 5, secs(1));
        net.sleep(sleeper, secs(70), true);
        talk(&mut net, talker, 100, secs(1));
        let lost = net.assert_gaps_were_unavoidable().in_gaps;
        assert!((10..=13).contains(&lost), "{lost}");
    }
}

#[test]
fn a_slow_member_gets_all_that_the_logs_keep_of_a_burst_that_silence_follows() {
    // A log holds 82 of the first size, and three whole ones of the second.
    for (messages, size, kept) in [(120, 50_000, 82), (6, MAX_MESSAGE_SIZE, 3)] {
        let mut net = town(1).with_short_logs().with_channel_of(4);
        let (talker, slow) = (net.members[0], net.members[3]);
        net.set_bandwidth(slow, Some(256_000));
        for _ in 0..messages {
            net.say(talker, vec![1; size]);
        }
        assert!(net.run_until(secs(300), |sim| sim.audit().missing == 0));
        let lost = net.assert_gaps_were_unavoidable().in_gaps;
        assert!((1..=messages - kept).contains(&lost), "{lost}");
    }
}

#[test]
fn an_origin_whose_only_neighbour_fell_behind_its_log_can_publish_and_flush_again() {
    let mut net = town(1).with_short_logs().with_channel_of(3);
    let [talker, fast, sleeper] = net.members[..] else { panic!() };
    net.sleep(sleeper, secs(30), true);
    for _ in 0..120 {
        net.say(talker, vec![1; 50_000]);
    }
    net.run_for(secs(10));
    net.crash(fast);
    for _ in 0..120 {
        net.say(talker, vec![2; 50_000]);
    }
    net.wait("the flush", |net| net.node(talker).pending(net.channel) == Some(0));
    assert!(net.assert_gaps_were_unavoidable().in_gaps > 0);
}

#[test]
fn a_flush_ends_though_each_neighbour_had_a_gap_in_what_the_origin_has_since_dropped() {
    let mut net = town(1).with_log_age(secs(10)).with_channel_of(4);
    let [talker, witness, one, other] = net.members[..] else { panic!() };
    // The two that stay are away for turns, so that no message is ever confirmed twice in time.
    net.set_bandwidth(one, Some(64_000));
    net.set_bandwidth(other, Some(64_000));
    for _ in 0..20 {
        net.say(talker, vec![1; 50_000]);
        net.run_for(secs(1));
    }
    net.run_for(secs(20));
    net.crash(witness);
    assert!(net.run_until(secs(600), |sim| sim.node(talker).pending(lobby().id()) == Some(0)));
}

/// Returns a member that has just woken with 20 lines to catch up on, and the only other that has them.
fn sleep_through_an_upgrade(net: &mut Net) -> (Host, Host) {
    let sleeper = net.members[net.members.len() - 1];
    let waking = net.now() + secs(90);
    net.sleep(sleeper, secs(90), true);
    // The sleeper has never heard of this member, and so will not turn to it first.
    let talker = net.join_through(&[net.members[0]]);
    net.wait("the talker", |net| net.status(talker).is_connected());
    talk(net, talker, 20, millis(100));
    for host in net.members.clone() {
        if host != sleeper && host != talker {
            net.restart_through(host, &[talker]);
            net.run_for(secs(1));
        }
    }
    let left = waking - net.now();
    net.run_for(left);
    (sleeper, talker)
}

#[test]
fn a_sleeper_that_wakes_among_newcomers_is_supplied_by_the_one_member_that_was_not_restarted() {
    let mut far_holders = 0;
    for (seed, degree) in [(1, 3), (2, 4), (3, 6), (4, 4)] {
        let mut net = Net::new(seed, Network::default().loss(0.02), lobby().degree(degree))
            .with_channel_of(30);
        let (sleeper, holder) = sleep_through_an_upgrade(&mut net);
        net.assert_all_delivered();
        assert_eq!(net.received(sleeper).len(), 20);
        far_holders += usize::from(!net.neighbours(sleeper).contains(&holder));
        net.heal_to(degree);
    }
    assert!(far_holders >= 3);
}

#[test]
fn a_holder_that_cannot_be_dialled_only_puts_the_gap_off_and_the_audit_judges_it() {
    for is_known_to_audit in [true, false] {
        let mut net = Net::new(1, Network::default(), lobby().degree(3)).with_channel_of(30);
        let (sleeper, holder) = sleep_through_an_upgrade(&mut net);
        if is_known_to_audit {
            net.block(sleeper, holder);
        } else {
            let way = (net.addr(sleeper), net.addr(holder));
            net.set_filter(move |datagram| (datagram.from, datagram.to) != way);
        }
        let audit = net.assert_accounted_for();
        assert_eq!((audit.in_gaps, audit.wrong_gaps), (20, u64::from(!is_known_to_audit)));
    }
}

/// Returns the talker, whose second message is long and has only begun to arrive.
fn begin_a_long_message(net: &mut Net) -> Host {
    let talker = net.members[1];
    net.say(talker, "short");
    net.run_for(secs(1));
    net.set_bandwidth(talker, Some(2_000_000));
    net.say(talker, vec![1; MAX_MESSAGE_SIZE]);
    net.run_for(secs(3));
    talker
}

#[test]
fn every_member_is_soon_told_of_a_long_message_whose_origin_left_in_the_middle_of_it() {
    let mut net = town(1).with_channel_of(12);
    let talker = begin_a_long_message(&mut net);
    net.set_bandwidth(talker, None);
    net.leave(talker);
    net.run_for(secs(20));
    for host in net.members.clone() {
        assert_eq!(net.gaps(host), [(2, 2)]);
    }
    net.assert_gaps_were_unavoidable();
}

#[test]
fn if_the_origin_crashed_they_are_told_when_the_parts_expire_and_so_is_one_that_slept() {
    let mut net = town(1).with_log_age(secs(100)).with_channel_of(5);
    let sleeper = net.members[4];
    net.sleep(sleeper, secs(60), false);
    let talker = begin_a_long_message(&mut net);
    net.crash(talker);
    net.run_for(secs(125));
    for host in net.members.clone() {
        assert_eq!(net.gaps(host), [(2, 2)]);
    }
    net.assert_gaps_were_unavoidable();
}

#[test]
fn a_long_message_survives_its_origins_nap_and_a_jump_of_the_receivers_clocks() {
    let mut net = town(1).with_channel_of(4);
    let talker = begin_a_long_message(&mut net);
    let hasty = net.members[2];
    net.skew(hasty, secs(3600), 1.0);
    net.run_for(secs(1));
    net.sleep(talker, secs(300), true);
    net.run_for(secs(300));
    net.assert_all_delivered();
}

#[test]
fn what_an_application_has_not_read_outlasts_a_gap_and_the_age_of_the_logs() {
    let mut net = town(1).with_log_age(secs(10)).with_channel_of(3);
    let (talker, busy) = (net.members[0], net.members[2]);
    net.set_reading(busy, false);
    talk(&mut net, talker, 100, millis(10));
    net.run_for(secs(1));
    net.partition(&[busy]);
    net.say(talker, "missed");
    net.run_for(secs(30));
    net.heal();
    talk(&mut net, talker, 100, millis(500));
    net.set_reading(busy, true);
    net.assert_gaps_were_unavoidable();
    assert_eq!(net.gaps(busy), [(101, 101)]);
}
