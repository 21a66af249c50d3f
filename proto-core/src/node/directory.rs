//! The node's calls to ask a directory and to be one, and the carrying of their messages.

use rand::SeedableRng;
use tracing::debug;

use super::state::Node;
use crate::{
    base::{contact::Contact, random::Rng, time::Instant},
    directory::{self, Answer, Directory, Request, RequestId, Unsaved},
    link::Remote,
    wire::{
        directory::{DirectoryMessage, Reply},
        directory_values::DirectoryError,
    },
};

impl Node {
    /// Sends a request to a directory. It gets one answer from
    /// [`poll_directory_answer`](Self::poll_directory_answer), and up to 256 may be under way or unread.
    pub fn ask_directory(
        &mut self,
        now: Instant,
        directory: Contact,
        request: Request,
    ) -> Result<RequestId, DirectoryError> {
        let now = self.advance(now);
        let id = self.directory_client.ask(now, &mut self.links, directory, request);
        self.dispatch();
        id
    }

    /// The next answer from a directory.
    pub fn poll_directory_answer(&mut self) -> Option<(RequestId, Result<Answer, DirectoryError>)> {
        self.directory_client.poll_answer()
    }

    /// Makes this node a directory, in place of any that it was. Give it [`Config::directory`](crate::Config::directory).
    pub fn serve_directory(&mut self, directory: Directory) {
        self.directory = Some(directory.seeded(Rng::from_rng(&mut self.rng)).into());
    }

    /// The directory that this node serves.
    pub fn directory(&self) -> Option<&Directory> {
        self.directory.as_deref()
    }

    /// What a [restored](Directory::restore) directory has yet to save. Save each batch before taking the next.
    pub fn take_unsaved(&mut self) -> Option<Unsaved> {
        self.directory.as_mut()?.take_unsaved()
    }

    /// Says that a batch is safe on the disk, so that those who asked for its changes are answered.
    pub fn confirm_saved(&mut self, now: Instant, saved: Unsaved) {
        let now = self.advance(now);
        for (link, request) in saved.receipts {
            directory::reply(now, &mut self.links, link, request, Reply::Done);
        }
        self.dispatch();
    }

    pub(super) fn directory_clock(&self) -> directory::Clock {
        directory::Clock { now: self.now, wall_ms: self.ring.wall(self.now) }
    }

    pub(super) fn on_directory_message(
        &mut self,
        from: Remote,
        message: DirectoryMessage,
        size: usize,
    ) {
        let now = self.now;
        let clock = self.directory_clock();
        let links = &mut self.links;
        let served = self.directory.as_mut().ok_or(DirectoryError::NotADirectory);
        match message {
            DirectoryMessage::FromMember { channel, message } => {
                let outcome = served.and_then(|served| {
                    served.on_member(clock, links, from, channel, message, size)
                });
                if let Err(why) = outcome {
                    debug!(peer = ?from.peer(), ?why, "refused a member's report");
                    directory::refuse(now, links, from.link, channel, why);
                }
            }
            DirectoryMessage::Ask { request, total, offset, piece } => {
                let piece = directory::QueryPiece { request, total, offset, bytes: &piece };
                let outcome = served.and_then(|served| served.on_ask(clock, links, from, piece));
                let reply = match outcome {
                    Ok(Some(reply)) => reply,
                    // The request is not whole yet, or will be answered later.
                    Ok(None) => return,
                    Err(why) => {
                        debug!(peer = ?from.peer(), ?why, "refused a request to the directory");
                        Reply::Refused { why }
                    }
                };
                directory::reply(now, links, from.link, request, reply);
            }
            DirectoryMessage::ToMember { channel, message } => {
                let mut members = self.channels.iter_mut();
                match members.find(|member| member.reports.reports_to(from.link, channel)) {
                    Some(member) => member.on_directory_message(now, links, from.link, message),
                    None => debug!(peer = ?from.peer(), "dropped a message: not our directory"),
                }
            }
            DirectoryMessage::Reply { request, reply } => {
                self.directory_client.on_reply(now, links, from.link, request, *reply)
            }
        }
    }
}
