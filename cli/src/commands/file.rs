//! `relaygrid file`.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use relaygrid_tokio::{
    DiskFile, Folder, PeerId,
    apps::files::{FileError, FileEvent, FileId, FileInfo, Files},
};
use serde_json::{Value, json};

use crate::support::{
    app_session::AppSession, channel_args::ChannelArgs, output, settings::NodeArgs,
};

#[derive(clap::Subcommand)]
pub enum Args {
    /// Publish a file, and supply it until stopped
    Send {
        /// The channel's name, an invitation, or @FILE with one
        channel: String,
        /// What to send. It must not change meanwhile
        file: PathBuf,
        /// End once this many members hold all of it
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
        wait_for: Option<u16>,
        #[command(flatten)]
        place: ChannelArgs,
        #[command(flatten)]
        node: NodeArgs,
    },
    /// Save the published files in a folder, and supply them to others
    Receive {
        /// The channel's name, an invitation, or @FILE with one
        channel: String,
        /// The folder, which is made if need be
        dir: PathBuf,
        /// End after this many files
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        count: Option<u64>,
        /// Refuse larger files. In bytes, or with K, M or G for KiB, MiB or GiB
        #[arg(long, value_name = "SIZE", default_value = "16G", value_parser = parse_size)]
        max_size: u64,
        /// Take only this peer's files. Repeatable
        #[arg(long, value_name = "PEER")]
        from: Vec<PeerId>,
        #[command(flatten)]
        place: ChannelArgs,
        #[command(flatten)]
        node: NodeArgs,
    },
}

fn parse_size(text: &str) -> Result<u64> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.trim().to_lowercase().as_str() {
        "" | "b" => 0,
        "k" | "kib" => 10,
        "m" | "mib" => 20,
        "g" | "gib" => 30,
        _ => bail!("give a whole number of bytes, K, M or G"),
    };
    digits.parse::<u64>()?.checked_mul(1 << shift).context("it is too large")
}

/// They are drawn only on a terminal.
#[derive(Default)]
struct Bars {
    all: MultiProgress,
    each: BTreeMap<Option<FileId>, ProgressBar>,
    /// The last hundredth that was printed for scripts.
    printed: BTreeMap<FileId, u64>,
}

impl Bars {
    fn add(&mut self, id: Option<FileId>, label: &str, size: u64) -> Result<()> {
        let style = ProgressStyle::with_template(
            "{msg:24!} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}",
        )?;
        let bar = ProgressBar::new(size).with_style(style).with_message(label.to_owned());
        self.each.insert(id, self.all.add(bar));
        Ok(())
    }

    fn remove(&mut self, id: Option<FileId>) {
        if let Some(bar) = self.each.remove(&id) {
            bar.finish_and_clear();
            self.all.remove(&bar);
        }
        id.and_then(|id| self.printed.remove(&id));
    }

    fn show(&mut self, event: &FileEvent<io::Error>, json: bool) -> Result<()> {
        match *event {
            FileEvent::Hashing { done, .. } => {
                if let Some(bar) = self.each.get(&None) {
                    bar.set_position(done);
                }
            }
            FileEvent::Published(ref info) | FileEvent::Incoming(ref info) => {
                self.remove(None);
                self.add(Some(info.id), &info.name, info.size)?;
            }
            FileEvent::Progress { id, done, size, .. } => {
                if let Some(bar) = self.each.get(&Some(id)) {
                    bar.set_position(done);
                }
                let hundredth = 100 * done / size.max(1);
                if json && self.printed.insert(id, hundredth) != Some(hundredth) {
                    output::data(
                        json!({"event": "progress", "id": id.to_string(), "done": done, "size": size}),
                    )?;
                }
            }
            FileEvent::Saved { info: FileInfo { id, .. }, .. } => self.remove(Some(id)),
            FileEvent::Failed { id, .. } => self.remove(id),
            _ => {}
        }
        Ok(())
    }
}

fn describe(event: &str, FileInfo { id, name, size, publisher, .. }: &FileInfo) -> Value {
    json!({"event": event, "id": id.to_string(), "name": name, "size": size, "origin": publisher})
}

pub fn run(args: Args) -> Result<()> {
    match args {
        Args::Send { channel, file, wait_for, place, node } => {
            let cannot = || format!("cannot send {}", file.display());
            let (name, size) = inspect(&file).with_context(cannot)?;
            let settings = node.load()?;
            let spec = place.spec(&channel, &settings)?;
            let session = AppSession::start(&settings, Some(&spec), |node| {
                let mut files = Files::join(node, spec.clone(), Folder::new("."))?;
                files.publish(name, size, DiskFile::new(&file)).with_context(cannot)?;
                Ok(files)
            })?;
            session.play(|session| send(session, size, wait_for.map(usize::from))).map(drop)
        }
        Args::Receive { channel, dir, count, max_size, from, place, node } => {
            let settings = node.load()?;
            let spec = place.spec(&channel, &settings)?;
            let probe = fs::create_dir_all(&dir).and_then(|()| tempfile::tempfile_in(&dir));
            probe.with_context(|| format!("cannot write in {}", dir.display()))?;
            let session = AppSession::start(&settings, Some(&spec), |node| {
                Ok(Files::join(node, spec.clone(), Folder::new(&dir))?
                    .receive(max_size)
                    .only_from(from))
            })?;
            session.play(|session| receive(session, &dir, count)).map(drop)
        }
    }
}

fn inspect(file: &Path) -> Result<(&str, u64)> {
    let metadata = fs::metadata(file)?;
    ensure!(metadata.is_file(), "it is not a regular file");
    File::open(file)?;
    Ok((
        file.file_name().and_then(|name| name.to_str()).context("its name is not UTF-8")?,
        metadata.len(),
    ))
}

fn send(session: &mut AppSession<Files<Folder>>, size: u64, wait_for: Option<usize>) -> Result<()> {
    let (mut bars, mut holders) = (Bars::default(), 0);
    bars.add(None, "hashing", size)?;
    while wait_for.is_none_or(|wanted| holders < wanted) {
        if session.is_stopped() {
            return wait_for.map_or(Ok(()), |wanted| {
                Err(anyhow!("stopped when {holders} of {wanted} members held it"))
            });
        }
        let Some(event) = session.poll()? else { continue };
        bars.show(&event, session.json)?;
        bars.all.suspend(|| match event {
            FileEvent::Published(info) => session.print(
                describe("sending", &info),
                format_args!("sending {} ({size} bytes)", info.name),
            ),
            FileEvent::Holders { id, count, .. } => {
                holders = count;
                session.print(
                    json!({"event": "holders", "id": id.to_string(), "count": count}),
                    format_args!("held by {count}"),
                )
            }
            FileEvent::Failed { name, error, .. } => bail!("cannot send {name}: {error}"),
            _ => Ok(()),
        })?;
    }
    Ok(())
}

fn receive(session: &mut AppSession<Files<Folder>>, dir: &Path, count: Option<u64>) -> Result<()> {
    let (mut bars, mut saved, mut failed) = (Bars::default(), 0, 0);
    while count.is_none_or(|count| saved < count) {
        if session.is_stopped() {
            ensure!(bars.each.is_empty(), "stopped before all had come; run it again to resume");
            ensure!(failed == 0, "{failed} of the files were not saved");
            return count
                .map_or(Ok(()), |count| Err(anyhow!("stopped after {saved} of {count} files")));
        }
        let Some(event) = session.poll()? else { continue };
        bars.show(&event, session.json)?;
        bars.all.suspend(|| match event {
            FileEvent::Incoming(info) if session.json => output::data(describe("incoming", &info)),
            FileEvent::Saved { info, name, .. } => {
                let (mut object, path) = (describe("saved", &info), dir.join(name));
                (object["path"], saved) = (path.to_string_lossy().into(), saved + 1);
                session.print(object, path.display())
            }
            FileEvent::Failed { name, error, .. } => {
                failed += 1;
                if session.json {
                    output::data(
                        json!({"event": "failed", "name": name, "error": error.to_string()}),
                    )?;
                }
                match error {
                    // A publisher's choice of name must not stop the receiver.
                    FileError::Store(error) if !is_names_fault(&error) => bail!(
                        "cannot save {name} in {}: {error}; mend that and run this again to resume",
                        dir.display()
                    ),
                    FileError::TooLarge { .. } => {
                        output::status(format_args!("refused {name}: {error}; see --max-size"))
                    }
                    _ => output::status(format_args!("gave up on {name}: {error}")),
                }
                Ok(())
            }
            _ => Ok(()),
        })?;
    }
    Ok(())
}

fn is_names_fault(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), InvalidFilename | InvalidInput | AlreadyExists | NotFound)
}
