//! A chat with no async code: run `chat_mio 127.0.0.1:4100`, and then others as
//! `chat_mio 127.0.0.1:0 127.0.0.1:4100`.

use relaygrid_mio::{ChannelSpec, Event, Setup};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let addrs = std::env::args().skip(1).map(|arg| arg.parse()).collect::<Result<Vec<_>, _>>()?;
    let (listen, portals) = addrs.split_first().ok_or("usage: chat_mio LISTEN [PORTAL...]")?;
    let node = relaygrid_mio::spawn(Setup::default().listen(*listen))?;
    let (room, mut events) = node.join(ChannelSpec::new("chat", "1").portals(portals.to_vec()))?;
    std::thread::spawn(move || {
        while let Some(event) = events.recv_blocking() {
            match event {
                Event::Message(it) => {
                    println!("{:.8}: {:?}", it.origin, String::from_utf8_lossy(&it.payload))
                }
                event => eprintln!("{event:?}"),
            }
        }
    });
    for line in std::io::stdin().lines() {
        room.publish_blocking(line?)?;
    }
    room.leave_blocking()?;
    Ok(node.close_blocking()?)
}
