//! The file in which `join` keeps members for its next start.

use std::{io::ErrorKind, path::PathBuf};

use anyhow::{Context, Result, bail, ensure};
use relaygrid_tokio::{ChannelId, Contact};

use super::files;

const FORMAT: &str = "relaygrid-peers";
const VERSION: &str = "1";

pub struct MembersFile {
    path: PathBuf,
    channel: ChannelId,
    /// What the file holds.
    pub members: Vec<Contact>,
}

impl MembersFile {
    /// Reads the file, or makes it. One that holds anything else is left as it is.
    pub fn open(path: PathBuf, channel: ChannelId) -> Result<Self> {
        let mut file = Self { path, channel, members: Vec::new() };
        let opened = match files::read_text(&file.path) {
            Err(error)
                if error
                    .downcast_ref()
                    .is_some_and(|error: &std::io::Error| error.kind() == ErrorKind::NotFound) =>
            {
                file.write()
            }
            text => text.and_then(|text| file.parse(&text)),
        };
        opened.with_context(|| format!("cannot use the peers file {}", file.path.display()))?;
        Ok(file)
    }

    fn parse(&mut self, text: &str) -> Result<()> {
        let lines = (1..).zip(text.lines().map(str::trim));
        let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let Some((_, heading)) = lines.next() else { return Ok(()) };
        let [FORMAT, version, channel] = heading.split_whitespace().collect::<Vec<_>>()[..] else {
            bail!("it does not begin with `{FORMAT} {VERSION}` and a channel's id");
        };
        ensure!(version == VERSION, "it is of version {version}, and this program reads {VERSION}");
        ensure!(
            channel.eq_ignore_ascii_case(&self.channel.to_string()),
            "it belongs to another channel"
        );
        for (number, line) in lines {
            self.members.push(line.parse().with_context(|| format!("line {number}"))?);
        }
        Ok(())
    }

    /// Saves `members`, unless there are none: old ones may come back, and are better than nothing.
    pub fn save(&mut self, members: Vec<Contact>) -> Result<()> {
        if members.is_empty() || members == self.members {
            return Ok(());
        }
        self.members = members;
        self.write().with_context(|| format!("cannot write the peers file {}", self.path.display()))
    }

    fn write(&self) -> Result<()> {
        let lines: String = self.members.iter().map(|member| format!("{member}\n")).collect();
        files::replace(&self.path, &format!("{FORMAT} {VERSION} {}\n{lines}", self.channel))
    }
}
