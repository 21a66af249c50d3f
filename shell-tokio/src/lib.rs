//! Serverless group messaging on tokio.
//!
//! Members join a channel by name. Each gets every message once and in its sender's order, signed
//! and encrypted, while talking to only a few neighbours.
//!
//! ```
//! use relaygrid_tokio::{ChannelSpec, Event, Setup};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let setup = Setup::default().listen("127.0.0.1:0".parse()?);
//! let (alice, bob) = (relaygrid_tokio::spawn(setup.clone())?, relaygrid_tokio::spawn(setup)?);
//! let lobby = ChannelSpec::new("my-game", "lobby");
//! let (_, mut events) = alice.join(lobby.clone())?;
//! let (channel, _) = bob.join(lobby.portal(alice.local_addr()))?;
//!
//! channel.publish("hello").await?;
//! channel.leave().await?;
//! while let Some(event) = events.recv().await {
//!     if let Event::Message(message) = event {
//!         assert_eq!((message.origin, message.payload), (bob.peer_id(), "hello".into()));
//!         break;
//!     }
//! }
//! # Ok(()) }
//! ```
//!
//! Finding a lobby in a [`directory`]:
//!
//! ```
//! use relaygrid_tokio::{ChannelSpec, Contact, Setup, directory::{Answer, Directory, Request}};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let setup = Setup::default().listen("127.0.0.1:0".parse()?);
//! let (server, node) = (relaygrid_tokio::spawn(setup.clone())?, relaygrid_tokio::spawn(setup)?);
//! server.serve_directory(Directory::default());
//! let directory = Contact::new(server.peer_id(), server.local_addr());
//! node.ask_directory(directory, Request::create_channel(&ChannelSpec::new("my-game", "lobby"))).await?;
//!
//! let Answer::Channels(lobbies) = node.ask_directory(directory, Request::channels("my-game")).await? else { panic!() };
//! let Answer::Entry(entry) = node.ask_directory(directory, Request::join(lobbies[0].id)).await? else { panic!() };
//! let (lobby, _events) = node.join(entry.spec)?;
//! assert_eq!(lobby.id(), lobbies[0].id);
//! # Ok(()) }
//! ```
//!
//! Running one of the [`apps`], with the feature `auctions`:
//!
//! ```
//! # #[cfg(not(feature = "auctions"))] fn main() {}
//! # #[cfg(feature = "auctions")] #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use relaygrid_tokio::{ChannelSpec, Setup, apps::{Output, auctions::*}};
//!
//! let node = relaygrid_tokio::spawn(Setup::default().listen("127.0.0.1:0".parse()?))?;
//! let mut market = node.run(|node| Auctions::join(node, ChannelSpec::new("my-game", "market")))?;
//! let sword = market.call(|app, node| app.list(node, Listing::new("a sword", 100, 10)))?;
//! while let Some(output) = market.recv().await {
//!     if output == Output::App(AuctionEvent::Opened(sword)) {
//!         break;
//!     }
//! }
//! # Ok(()) }
//! ```

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    task::{Context, Poll},
};

pub use relaygrid_shell::api::*;
use relaygrid_shell::{Background, Direction, Next, UdpSockRef};
use tokio::{io::Interest, net::UdpSocket, time};

/// Starts a node, which a task on the current runtime drives.
///
/// # Panics
///
/// If it is called outside a tokio runtime that has I/O and time enabled.
pub fn spawn(setup: Setup) -> io::Result<Node> {
    let (background, node) = Background::start(setup, Socket::adopt)?;
    tokio::spawn(drive(background, time::sleep(time::Duration::ZERO)));
    Ok(node)
}

struct Socket(UdpSocket);

impl Socket {
    fn adopt(socket: std::net::UdpSocket) -> io::Result<Self> {
        UdpSocket::from_std(socket).map(Self)
    }
}

impl relaygrid_shell::Socket for Socket {
    fn io<T>(
        &self,
        direction: Direction,
        call: impl FnOnce(UdpSockRef<'_>) -> io::Result<T>,
    ) -> io::Result<T> {
        let interest = match direction {
            Direction::Receive => Interest::READABLE,
            Direction::Send => Interest::WRITABLE,
        };
        self.0.try_io(interest, || call((&self.0).into()))
    }
}

/// Takes one turn each time that the task is polled. `spawn` makes the timer, so that a runtime
/// without timers panics in the caller.
async fn drive(mut background: Background<Socket>, timer: time::Sleep) {
    let mut timer = pin!(timer);
    poll_fn(|context| {
        let again = match background.turn(context.waker(), Socket::adopt) {
            Next::Stop => return Poll::Ready(()),
            Next::Again => true,
            Next::Wait { deadline, writable } => {
                let socket = &background.socket().0;
                deadline.is_some_and(|deadline| is_due(timer.as_mut(), deadline, context))
                    || socket.poll_recv_ready(context).is_ready()
                    || (writable && socket.poll_send_ready(context).is_ready())
            }
        };
        if again {
            // Yields, so that other tasks run between two turns.
            context.waker().wake_by_ref();
        }
        Poll::Pending
    })
    .await;
}

/// Whether `deadline` has come. If not, the timer wakes the task when it does.
fn is_due(
    mut timer: Pin<&mut time::Sleep>,
    deadline: std::time::Instant,
    context: &mut Context<'_>,
) -> bool {
    let deadline = time::Instant::from_std(deadline);
    if timer.deadline() != deadline {
        timer.as_mut().reset(deadline);
    }
    timer.poll(context).is_ready()
}
