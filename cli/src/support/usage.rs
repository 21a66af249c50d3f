//! Ending the program because it was called wrongly.

use std::fmt::Display;

use clap::{Command, error::ErrorKind};

/// Ends the program as for any other mistake on the command line.
pub fn wrong_call(message: impl Display) -> ! {
    let mut command = Command::new("relaygrid").override_usage("relaygrid <COMMAND>");
    command.error(ErrorKind::ValueValidation, message).exit()
}
