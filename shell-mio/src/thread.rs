//! A node on a thread of its own.

use std::{io, sync::Arc, task::Wake, time::Instant};

use mio::{Events, Interest, Poll, Registry, Token};
use relaygrid_shell::{
    Background, Next,
    api::{Node, Setup},
};

use crate::socket::Socket;

/// Every wake-up leads to the same turn, so the token says nothing.
const TOKEN: Token = Token(0);

/// Starts a node on a new thread, which ends when the node stops.
pub fn spawn(setup: Setup) -> io::Result<Node> {
    let poll = Poll::new()?;
    let poll_waker = PollWaker(mio::Waker::new(poll.registry(), TOKEN)?);
    let (background, node) = Background::start(setup, |socket| adopt(poll.registry(), socket))?;
    std::thread::Builder::new()
        .name("relaygrid".into())
        .spawn(|| drive(background, poll, poll_waker))?;
    Ok(node)
}

fn adopt(registry: &Registry, socket: std::net::UdpSocket) -> io::Result<Socket> {
    let mut socket = Socket::adopt(socket)?;
    registry.register(&mut socket.0, TOKEN, Interest::READABLE)?;
    Ok(socket)
}

/// Lets a handle interrupt the thread's `Poll::poll`.
struct PollWaker(mio::Waker);

impl Wake for PollWaker {
    fn wake(self: Arc<Self>) {
        // Waking fails only if the thread has gone, and the handles then know that it has.
        let _ = self.0.wake();
    }
}

fn drive(mut background: Background<Socket>, mut poll: Poll, poll_waker: PollWaker) {
    let waker = Arc::new(poll_waker).into();
    let mut events = Events::with_capacity(4);
    let mut was_blocked = false;
    loop {
        let next = background.turn(&waker, |socket| adopt(poll.registry(), socket));
        let (deadline, is_blocked) = match next {
            Next::Stop => return,
            Next::Again => continue,
            Next::Wait { deadline, writable } => (deadline, writable),
        };
        // A socket becomes writable after every send, so that is asked about only when it matters.
        let registered = if was_blocked || is_blocked {
            let interest = if is_blocked {
                Interest::READABLE | Interest::WRITABLE
            } else {
                Interest::READABLE
            };
            poll.registry().reregister(&mut background.socket().0, TOKEN, interest)
        } else {
            Ok(())
        };
        was_blocked = is_blocked;

        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let waited = registered.and_then(|()| poll.poll(&mut events, timeout));
        if let Err(error) = waited
            && error.kind() != io::ErrorKind::Interrupted
        {
            background.fail(error);
            return;
        }
    }
}
