//! The channel that a command names.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use relaygrid_tokio::{ChannelSpec, Invitation, Priority, TextError};

use super::{
    directory_client::{self, DirectoryArg},
    files,
    settings::Settings,
    usage::wrong_call,
};

#[derive(clap::Args)]
pub struct ChannelArgs {
    /// Make the channel private, with the secret in this file
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// The application that the channel belongs to
    #[arg(long, value_name = "NAME", default_value = "relaygrid")]
    app: String,
    /// How many neighbours to keep [default: 6]
    #[arg(long, value_name = "M", value_parser = clap::value_parser!(u8).range(3..=32))]
    degree: Option<u8>,
    /// For games: send first, say small things twice, and link to every member of a channel of up to 16
    #[arg(long)]
    realtime: bool,
    #[command(flatten)]
    pub directory: DirectoryArg,
}

impl ChannelArgs {
    /// `name` is a channel's name, an invitation, `@` and the file of one, or `id:` and its id in the directory.
    pub fn spec(&self, name: &str, settings: &Settings) -> Result<ChannelSpec> {
        if let Some(id) = directory_client::parse_id(name) {
            let directory = self.directory.required(settings);
            return self.complete(
                directory_client::visit(settings, |node| {
                    directory_client::entry(node, directory, id)
                })?
                .spec,
                settings,
            );
        }
        let invitation = match name.strip_prefix('@') {
            Some(path) => Ok(files::read_invitation(path.as_ref())?),
            None => name.parse::<Invitation>(),
        };
        let spec = match invitation {
            // A slip would otherwise found an open channel with that text for a name.
            Err(TextError::Kind(_)) if name.to_lowercase().contains("nvite1:") => wrong_call(
                "that is part of an invitation, or has other text around it; give it alone, from `invite1:`",
            ),
            Err(TextError::Kind(_))
                if Path::new(name).is_file() && files::read_invitation(name.as_ref()).is_ok() =>
            {
                wrong_call("that is an invitation's file; put @ before its name")
            }
            Err(TextError::Kind(_)) => ChannelSpec::new(&self.app, name),
            Ok(_) if self.secret_file.is_some() => {
                wrong_call("an invitation has its own secret, so leave out --secret-file")
            }
            read => read.context("cannot use the invitation")?.spec(),
        };
        self.complete(spec, settings)
    }

    /// Adds what the flags and the config file say.
    pub fn complete(&self, spec: ChannelSpec, settings: &Settings) -> Result<ChannelSpec> {
        let secret = self.secret_file.as_deref().map(files::read_secret).transpose()?;
        let spec = secret.iter().fold(spec, |spec, secret| spec.secret(secret));
        let spec = self
            .degree
            .or(settings.degree)
            .into_iter()
            .fold(spec, |spec, degree| spec.degree(degree.into()));
        let spec = if self.realtime { spec.priority(Priority::Realtime) } else { spec };
        settings.with_portals(
            self.directory.get(settings).into_iter().fold(spec, ChannelSpec::directory),
        )
    }
}
