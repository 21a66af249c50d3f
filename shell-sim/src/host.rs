//! How a test names a machine.

/// A machine in a [`Sim`](crate::Sim), which runs one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host(pub(crate) usize);

/// One way between two hosts.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Direction {
    pub from: Host,
    pub to: Host,
}
