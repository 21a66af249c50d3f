//! A shell of your own, over `std::net::UdpSocket`. It says the time each second, and prints what others say.
//! Run `own_shell 127.0.0.1:4100`, and then others as `own_shell 127.0.0.1:0 127.0.0.1:4100`.

use std::{
    net::UdpSocket,
    time::{Duration, SystemTime},
};

use relaygrid_core::{ChannelSpec, Config, Event, Identity, Instant, Node, Route};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let addrs = std::env::args().skip(1).map(|arg| arg.parse()).collect::<Result<Vec<_>, _>>()?;
    let (listen, portals) = addrs.split_first().ok_or("usage: own_shell LISTEN [PORTAL...]")?;
    let (socket, started) = (UdpSocket::bind(listen)?, std::time::Instant::now());
    let now = || Instant::ZERO + started.elapsed();

    let mut secrets = [[0; 32]; 2];
    getrandom::fill(secrets.as_flattened_mut())?;
    let mut node =
        Node::new(Config::default(), Identity::from_secret(secrets[0]), secrets[1], now());
    node.set_local_addr(now(), socket.local_addr()?);
    let room = node.join(now(), ChannelSpec::new("chat", "1").portals(portals.to_vec()))?;

    let (mut incoming, mut outgoing, mut next_line) = ([0; 2048], Vec::new(), now());
    loop {
        node.set_wall_time(now(), SystemTime::UNIX_EPOCH.elapsed()?);
        node.handle_timeout(now());
        if next_line <= now() {
            next_line = now() + Duration::from_secs(1);
            node.publish(room, format!("up for {} s", started.elapsed().as_secs()))?;
        }
        while let Some((_, event)) = node.poll_event() {
            if let Event::Message(message) = event {
                println!("{:.8}: {:?}", message.origin, String::from_utf8_lossy(&message.payload));
            }
        }
        while let Some(transmit) = node.poll_transmit(now(), 1, &mut outgoing) {
            // To the protocol, a datagram that cannot be sent is just lost.
            _ = socket.send_to(&outgoing, transmit.route.remote());
        }
        let wake = node.poll_timeout().map_or(next_line, |at| at.min(next_line));
        socket.set_read_timeout(Some((wake - now()).max(Duration::from_millis(1))))?;
        if let Ok((len, from)) = socket.recv_from(&mut incoming) {
            node.handle_datagram(now(), Route::new(from), &mut incoming[..len]);
        }
    }
}
