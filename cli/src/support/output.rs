//! Writing lines. No control character from a peer or a file reaches a terminal as it is.

use std::{
    borrow::Cow,
    fmt::Display,
    io::{self, Write},
};

use anyhow::{Context, Result};

/// Whether a character can move the cursor, or change how the rest of a line is shown.
fn is_unsafe(c: char) -> bool {
    (c.is_control() && c != '\t') || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The escapes are JSON's, so this leaves the meaning of a line of JSON as it was.
pub fn escape(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let shown = |c| if is_unsafe(c) { format!("\\u{:04x}", c as u32) } else { c.to_string() };
    text.chars().map(shown).collect::<String>().into()
}

fn write_line(mut to: impl Write, line: impl Display) -> io::Result<()> {
    to.write_all((escape(&line.to_string()) + "\n").as_bytes())?;
    to.flush()
}

/// A line of standard output.
pub fn data(line: impl Display) -> Result<()> {
    write_line(io::stdout().lock(), line).context("cannot write to standard output")
}

/// A line of standard error.
pub fn status(line: impl Display) {
    // There is nowhere left to report a failure.
    let _ = write_line(io::stderr().lock(), line);
}

/// `value` with this many decimals, for JSON.
pub fn round(value: f64, decimals: i32) -> f64 {
    (value * 10f64.powi(decimals)).round() / 10f64.powi(decimals)
}
