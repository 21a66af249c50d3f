//! Sends a member 100,000 junk datagrams and as many handshakes that are never finished, on loopback,
//! and prints how much the process grew and whether the channel kept delivering. It needs Linux.
//!
//! `cargo run --release -p relaygrid-conformance --example junk`

use std::{error::Error, net::UdpSocket, time::Duration};

use rand::{RngExt, SeedableRng};
use relaygrid_core::internals::packet::{LinkId, Packet};
use relaygrid_mio::{ChannelSpec, Event, Setup};

const ROUNDS: u32 = 1000;
const SOURCES: u8 = 100;

fn peak_kib() -> Result<u64, Box<dyn Error>> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    Ok(line.trim().trim_end_matches(" kB").parse()?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let (setup, lobby) =
        (Setup::default().listen("127.0.0.1:0".parse()?), ChannelSpec::new("junk", "lobby"));
    let (victim, friend) = (relaygrid_mio::spawn(setup.clone())?, relaygrid_mio::spawn(setup)?);
    let (_, mut events) = victim.join(lobby.clone())?;
    let (channel, _) = friend.join(lobby.portal(victim.local_addr()))?;
    channel.connected_blocking()?;
    let bind = |n| {
        UdpSocket::bind(format!("127.0.1.{n}:0"))
            .and_then(|socket| socket.connect(victim.local_addr()).map(|()| socket))
    };
    let sockets = (1..=SOURCES).map(bind).collect::<Result<Vec<_>, _>>()?;
    let (before, mut rng, mut half_open) =
        (peak_kib()?, rand_chacha::ChaCha8Rng::seed_from_u64(1), 0);
    for round in 0..ROUNDS {
        for socket in &sockets {
            let junk: Vec<u8> = (0..rng.random_range(0..1200)).map(|_| rng.random()).collect();
            socket.send(&junk)?;
            // It answers the demand for a cookie, so that the victim has to keep the handshake.
            let (mut cookie, ephemeral, mut answer) = ([0; 16], rng.random(), [0; 512]);
            loop {
                socket.set_read_timeout(Some(Duration::from_secs(10)))?;
                socket.send(&Packet::Init { from: LinkId(round), cookie, ephemeral }.to_vec())?;
                let len = socket.recv(&mut answer)?;
                let Ok(Packet::Retry { cookie: demanded, .. }) = Packet::decode(&answer[..len])
                else {
                    break;
                };
                cookie = demanded;
            }
            half_open += 1;
        }
        channel.publish_blocking(round.to_string())?;
        while !matches!(events.recv_timeout(Duration::from_secs(10))?, Event::Message(message) if message.payload == round.to_string())
        {
        }
    }
    let (grown, dropped) = (peak_kib()? - before, victim.stats().dropped());
    println!(
        "{dropped} dropped, {half_open} handshakes half opened, {ROUNDS} of {ROUNDS} delivered, grew by {grown} KiB"
    );
    if grown < 16 << 10 { Ok(()) } else { Err("that is 16 MiB or more".into()) }
}
