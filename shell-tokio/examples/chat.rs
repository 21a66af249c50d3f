//! A chat: run `chat 127.0.0.1:4100`, and then others as `chat 127.0.0.1:0 127.0.0.1:4100`.
use relaygrid_tokio::{ChannelSpec, Event, Setup};
use tokio::io::{AsyncBufReadExt, BufReader, stdin};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let addrs = std::env::args().skip(1).map(|arg| arg.parse()).collect::<Result<Vec<_>, _>>()?;
    let (listen, portals) = addrs.split_first().ok_or("usage: chat LISTEN [PORTAL...]")?;
    let node = relaygrid_tokio::spawn(Setup::default().listen(*listen))?;
    let (room, mut events) = node.join(ChannelSpec::new("chat", "1").portals(portals.to_vec()))?;
    tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            let Event::Message(message) = event else {
                eprintln!("{event:?}");
                continue;
            };
            println!("{:.8}: {:?}", message.origin, String::from_utf8_lossy(&message.payload));
        }
    });
    let mut lines = BufReader::new(stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        room.publish(line).await?;
    }
    Ok(room.leave().await?)
}
