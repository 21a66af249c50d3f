//! A chat on async-std: run `chat_async_std 127.0.0.1:4100`, and then others as
//! `chat_async_std 127.0.0.1:0 127.0.0.1:4100`.

use async_std::{
    io::{BufReader, prelude::*, stdin},
    stream::StreamExt,
    task,
};
use relaygrid_mio::{ChannelSpec, Event, Setup};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let addrs = std::env::args().skip(1).map(|arg| arg.parse()).collect::<Result<Vec<_>, _>>()?;
    let (listen, portals) = addrs.split_first().ok_or("usage: chat LISTEN [PORTAL...]")?;
    let node = relaygrid_mio::spawn(Setup::default().listen(*listen))?;
    let (room, events) = node.join(ChannelSpec::new("chat", "1").portals(portals.to_vec()))?;
    task::spawn(events.for_each(|event| match event {
        Event::Message(message) => {
            println!("{:.8}: {:?}", message.origin, String::from_utf8_lossy(&message.payload));
        }
        event => eprintln!("{event:?}"),
    }));
    task::block_on(async {
        let mut lines = BufReader::new(stdin()).lines();
        while let Some(line) = lines.next().await {
            room.publish(line?).await?;
        }
        room.leave().await?;
        Ok(node.close().await?)
    })
}
