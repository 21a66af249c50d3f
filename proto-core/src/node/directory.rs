//! The node's calls to ask a directory and to be one, and the carrying of their messages.

use rand::SeedableRng;

use super::Node;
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
        let id = self.asking.ask(now, &mut self.links, directory, request);
        self.dispatch();
        id
    }

    /// The next answer from a directory.
    pub fn poll_directory_answer(&mut self) -> Option<(RequestId, Result<Answer, DirectoryError>)> {
        self.asking.poll_answer()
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
        saved
            .receipts
            .into_iter()
            .for_each(|to| directory::reply(now, &mut self.links, to, Reply::Done));
        self.dispatch();
    }

    /// Now, and the time of day in ms.
    pub(super) fn clock(&self) -> (Instant, u64) {
        (self.now, self.ring.wall(self.now))
    }

    pub(super) fn on_directory_message(
        &mut self,
        from: Remote,
        message: DirectoryMessage,
        size: usize,
    ) {
        let clock @ (now, _) = self.clock();
        let (links, served) =
            (&mut self.links, self.directory.as_mut().ok_or(DirectoryError::NotADirectory));
        match message {
            DirectoryMessage::FromMember { channel, message } => {
                if let Err(why) =
                    served.and_then(|it| it.on_member(clock, links, from, (channel, message, size)))
                {
                    directory::refuse(now, links, from.link, channel, why);
                }
            }
            DirectoryMessage::Ask { request, total, offset, piece } => {
                let outcome = served.and_then(|it| {
                    it.on_ask(clock, links, from, ((request, total, offset), &piece))
                });
                if let Some(reply) = outcome.unwrap_or_else(|why| Some(Reply::Refused { why })) {
                    directory::reply(now, links, (from.link, request), reply);
                }
            }
            DirectoryMessage::ToMember { channel, message } => {
                if let Some(member) =
                    self.channels.iter_mut().find(|it| it.reports_to(from.link, channel))
                {
                    member.on_directory(now, links, from.link, message);
                }
            }
            DirectoryMessage::Reply { request, reply } => {
                self.asking.on_reply(now, links, from.link, request, *reply)
            }
        }
    }
}
