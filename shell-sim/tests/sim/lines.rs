//! How links use a line of 20 Mbit/s. `--nocapture` prints the figures.

use relaygrid_sim::*;

use crate::net::*;

const LINE: u64 = 20_000_000;

/// Each sender has a channel of its own to one receiver, and starts five seconds after the last. Returns the
/// share of the receiver's line that each one's payloads then take over a minute.
fn shares(one_way_ms: u64, senders: usize) -> Vec<f64> {
    let mut sim = Sim::new(1, Network::default().latency(millis(one_way_ms)..=millis(one_way_ms)));
    let (receiver, payload, mut flows) = (sim.add_host(), Bytes::from(vec![7; 1024]), Vec::new());
    sim.set_bandwidth(receiver, Some(LINE));
    sim.set_keeps_events(false);
    let run = |sim: &mut Sim, flows: &[(Host, ChannelId)], seconds| {
        for _ in 0..seconds * 50 {
            flows.iter().for_each(
                |&(host, channel)| while sim.publish(host, channel, payload.clone()).is_ok() {},
            );
            sim.run_for(millis(20));
        }
        Vec::from_iter(
            flows
                .iter()
                .map(|it| sim.node(receiver).channel_stats(it.1).unwrap())
                .map(|it| it.copies - it.duplicates),
        )
    };
    let mut before = Vec::new();
    for number in 0..senders {
        let (spec, sender) = (ChannelSpec::new("lines", number.to_string()), sim.add_host());
        sim.join(receiver, spec.clone()).unwrap();
        flows.push((sender, sim.join(sender, spec.portal(sim.addr(receiver))).unwrap()));
        before = run(&mut sim, &flows, 5);
    }
    let after = run(&mut sim, &flows, 60);
    let shares: Vec<_> = after
        .iter()
        .zip(before)
        .map(|(to, from)| ((to - from) * 1024 * 8) as f64 / (60 * LINE) as f64)
        .collect();
    println!("{one_way_ms} ms each way: {shares:.3?}");
    shares
}

#[test]
fn one_link_fills_four_fifths_of_a_long_line() {
    assert!(shares(50, 1)[0] >= 0.8 && shares(100, 1)[0] >= 0.8);
}

#[test]
fn two_links_share_a_bottleneck_fairly() {
    assert!(shares(50, 2).into_iter().all(|share| share >= 0.37));
}

#[test]
fn members_that_all_have_the_slowest_lines_keep_their_links_through_a_burst() {
    let network = Network::default()
        .latency(millis(1)..=millis(5))
        .jitter(millis(30))
        .loss(0.02)
        .bandwidth(64_000);
    let mut net = Net::new(1, network, lobby().degree(4)).with_channel_of(12);
    net.heal_to(4);
    net.run_for(secs(20));
    let talker = net.members[3];
    let disturbed = net.disturbed_during(|net| {
        net.say(talker, vec![1; 400_000]);
        assert!(net.run_until(secs(600), |sim| sim.audit().missing == 0));
    });
    assert_eq!(disturbed, []);
    net.assert_all_delivered();
}

/// One member that publishes as fast as it may to another.
struct Transfer {
    sim: Sim,
    sender: Host,
    receiver: Host,
    channel: ChannelId,
}

impl Transfer {
    const MESSAGE_SIZE: usize = 16 << 10;

    fn over(network: Network) -> Self {
        let mut sim = Sim::new(1, network);
        sim.set_keeps_events(false);
        let (hosts, channel) = sim.add_channel(2, &lobby()).unwrap();
        assert!(sim.run_until(secs(60), |sim| sim.graph(channel).is_regular(1)));
        Self { sim, sender: hosts[0], receiver: hosts[1], channel }
    }

    fn bytes_received(&self) -> u64 {
        let stats = self.sim.node(self.receiver).channel_stats(self.channel).unwrap();
        (stats.copies - stats.duplicates) * Self::MESSAGE_SIZE as u64
    }

    /// Returns the payload that arrives, in Mbit/s.
    fn run(&mut self, seconds: u64) -> f64 {
        let payload = Bytes::from(vec![7; Self::MESSAGE_SIZE]);
        let before = self.bytes_received();
        for _ in 0..seconds * 50 {
            while self.sim.publish(self.sender, self.channel, payload.clone()).is_ok() {}
            self.sim.run_for(millis(20));
        }
        mbit_per_sec(self.bytes_received() - before, seconds)
    }

    fn link(&self) -> LinkStats {
        self.sim.node(self.sender).link_stats()[0]
    }
}

fn mbit_per_sec(bytes: u64, seconds: u64) -> f64 {
    bytes as f64 * 8.0 / 1e6 / seconds as f64
}

pub fn apart(one_way_ms: u64) -> Network {
    Network::default().latency(millis(one_way_ms)..=millis(one_way_ms))
}

#[test]
fn loss_and_reordering_that_are_not_congestion_cost_little_speed() {
    let line = || apart(50).bandwidth(LINE);
    let mut too_slow = Vec::new();
    for (name, network, least) in [
        ("1% loss", line().loss(0.01), 15.0),
        ("5% loss", line().loss(0.05), 12.0),
        ("2% loss in bursts", line().loss(0.02).loss_bursts(4.0), 12.0),
        ("1% loss and jitter", line().loss(0.01).jitter(millis(10)), 12.0),
        ("1% reordering", line().reordering(0.01), 15.0),
    ] {
        let mut transfer = Transfer::over(network);
        transfer.run(5);
        let goodput = transfer.run(30);
        println!("{name}: {goodput:.1} Mbit/s");
        if goodput < least {
            too_slow.push(name);
        }
    }
    assert_eq!(too_slow, [""; 0]);
}

#[test]
fn a_link_takes_from_a_quarter_to_two_thirds_beside_tcp() {
    let mut unfair = Vec::new();
    for tcp in [Tcp::NewReno, Tcp::Cubic] {
        for queue_ms in [10, 80, 240] {
            let mut transfer = Transfer::over(apart(40).queue_depth(millis(queue_ms)));
            let receiver = transfer.receiver;
            transfer.sim.set_bandwidth(receiver, Some(10_000_000));
            transfer.sim.start_download(receiver, tcp, millis(80));
            transfer.run(20);

            let downloaded_before = transfer.sim.downloaded(receiver);
            let ours = transfer.run(100);
            let theirs = mbit_per_sec(transfer.sim.downloaded(receiver) - downloaded_before, 100);
            let share = ours / (ours + theirs);
            println!("{tcp:?}, {queue_ms} ms of buffer: {share:.2} of {:.1} Mbit/s", ours + theirs);
            if !(0.25..=2.0 / 3.0).contains(&share) {
                unfair.push((tcp, queue_ms));
            }
        }
    }
    assert_eq!(unfair, []);
}

#[test]
fn through_a_policer_little_is_lost_and_most_of_the_rate_is_used() {
    let mut wasteful = Vec::new();
    for (kbit, burst_kib) in [(256, 4), (1000, 16), (1000, 256), (10_000, 16), (10_000, 512)] {
        let mut transfer = Transfer::over(apart(40).policer(kbit * 1000, burst_kib << 10));
        // Nothing shows a policer until its bucket is empty, and all that is in flight then is lost.
        transfer.run(5);
        let before = transfer.link();
        let used = transfer.run(60) * 1000.0 / kbit as f64;
        let LinkStats { packets_sent, packets_lost, .. } = transfer.link();
        let lost = (packets_lost - before.packets_lost) as f64
            / (packets_sent - before.packets_sent) as f64;
        println!("{kbit} kbit/s, {burst_kib} KiB of burst: {lost:.3} lost, {used:.2} used");
        if lost >= 0.05 || used < 0.7 {
            wasteful.push((kbit, burst_kib));
        }
    }
    assert_eq!(wasteful, []);
}

#[test]
fn a_member_that_fills_its_own_deep_buffer_keeps_its_neighbours() {
    for kbit in [128, 1000] {
        let mut net = Net::new(1, apart(40).queue_depth(secs(30)), lobby()).with_channel_of(12);
        net.heal_to(6);
        net.run_for(secs(20));
        let talker = net.members[3];
        net.set_bandwidth(talker, Some(kbit * 1000));
        let disturbed = net.disturbed_during(|net| {
            net.say(talker, vec![1; 1_000_000]);
            assert!(net.run_until(secs(600), |sim| sim.audit().missing == 0));
        });
        assert_eq!(disturbed, [], "at {kbit} kbit/s");
        net.assert_all_delivered();
    }
}

#[test]
fn a_path_that_silently_drops_large_datagrams_carries_everything_in_smaller_ones() {
    // The first is what IP packets of 1,200 bytes leave.
    for (path_mtu, link_mtu) in [(1172, 1024), (548, 512)] {
        let mut net = Net::new(1, apart(20).mtu(path_mtu), lobby()).with_channel_of(3);
        let talker = net.members[0];
        let disturbed = net.disturbed_during(|net| {
            net.say(talker, vec![1; 200_000]);
            assert!(net.run_until(secs(60), |sim| sim.audit().missing == 0));
        });
        assert_eq!(disturbed, []);
        assert!(net.node(talker).link_stats().iter().any(|link| link.mtu == link_mtu));
    }
}

#[test]
fn a_path_below_the_least_size_is_reported() {
    let mut net = Net::new(1, apart(20).mtu(400), lobby()).with_channel_of(2);
    let talker = net.members[0];
    net.say(talker, vec![1; 20_000]);
    assert!(net.run_until(secs(120), |sim| sim.node(talker).stats().narrow_paths > 0));
}
