//! The core alone, with no sockets: `cargo bench -p relaygrid-core --features internals,fast-aes`.

#![allow(missing_docs)]

mod rig;

use std::{hint::black_box, time::Duration};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use relaygrid_core::{
    Bytes, ChannelSpec,
    internals::{self, message::Envelope},
};

use self::rig::{Rig, addr, spec};

const MOMENT: Duration = Duration::from_micros(100);

fn codec(criterion: &mut Criterion) {
    let mut rig = Rig::of(2);
    internals::intercept(&mut rig.nodes[0], rig.channel);
    rig.broadcast(1, &vec![7; 64].into(), MOMENT);
    let letter = internals::intercept(&mut rig.nodes[0], rig.channel)
        .into_iter()
        .find(|letter| !letter.body.is_empty())
        .unwrap();
    let envelope = Envelope::Channel { channel: rig.channel, part: letter.part };
    let sealed = envelope.encode(letter.body.clone());
    let bytes = Bytes::from([&sealed.head[..], &sealed.body].concat());
    criterion.bench_function("codec/encode a bundle", |bencher| {
        bencher.iter(|| black_box(&envelope).encode(letter.body.clone()))
    });
    criterion.bench_function("codec/decode a bundle", |bencher| {
        bencher.iter(|| Envelope::decode(black_box(bytes.clone())).unwrap())
    });
}

/// Direct messages are not signed, so this is framing, sealing, opening and acknowledging.
fn link(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("link");
    for size in [64, 65_536] {
        let (mut rig, payload) = (Rig::of(2), Bytes::from(vec![7; size]));
        let to = rig.nodes[1].peer_id();
        group.throughput(Throughput::Bytes(size as u64)).bench_function(
            BenchmarkId::from_parameter(size),
            |bencher| {
                bencher.iter(|| {
                    rig.nodes[0].send_to(rig.channel, to, payload.clone()).unwrap();
                    rig.run_for(MOMENT);
                });
            },
        );
    }
}

/// An element is one delivery among 16 members.
fn relay(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("relay");
    for (count, size) in [(1, 64), (1000, 64), (63, 1024)] {
        let (mut rig, payload) = (Rig::of(16), Bytes::from(vec![7; size]));
        group.throughput(Throughput::Elements(15 * count as u64));
        group.bench_function(format!("{count} of {size} B"), |bencher| {
            bencher.iter(|| rig.broadcast(count, &payload, MOMENT))
        });
        assert_eq!(rig.deliveries, 15 * rig.nodes[0].published(rig.channel));
    }
}

/// The first node has a link to each of the others, and in the second case remembers a message of each.
fn crowded(count: usize, are_origins: bool) -> Rig {
    let mut rig = Rig::of(2);
    for host in 2..=count {
        let (now, channel) = (rig.now, rig.channel);
        let elsewhere = ChannelSpec::new("bench", host.to_string());
        let joined = rig
            .add()
            .join(now, if are_origins { spec() } else { elsewhere }.portal(addr(0)))
            .unwrap();
        if are_origins {
            rig.nodes[host].publish(channel, "hello").unwrap();
            rig.run_for(Duration::from_millis(300));
            rig.nodes[host].close(rig.now);
        } else {
            rig.turn(host);
            rig.turn(0);
            rig.nodes[host].leave(now, joined);
        }
        rig.run_for(MOMENT);
    }
    let origins = rig.nodes[0].channel_stats(rig.channel).unwrap().origins;
    assert_eq!(if are_origins { origins } else { rig.nodes[0].stats().links }, count);
    rig
}

fn polls(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("polls");
    for (what, count) in [("links", 100), ("links", 1000), ("origins", 100), ("origins", 1000)] {
        let mut rig = crowded(count, what == "origins");
        let to = rig.nodes[1].peer_id();
        group.bench_function(format!("poll_timeout/{count} {what}"), |bencher| {
            bencher.iter(|| black_box(&rig.nodes[0]).poll_timeout())
        });
        // With something to send, since otherwise it returns at once.
        group.bench_function(format!("poll_transmit/{count} {what}"), |bencher| {
            bencher.iter(|| {
                rig.nodes[0].send_to(rig.channel, to, "ping").unwrap();
                rig.now += Duration::from_micros(1);
                rig.turn(0);
                rig.turn(1);
            });
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2)).sample_size(20);
    targets = codec, link, relay, polls
}
criterion_main!(benches);
