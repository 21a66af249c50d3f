//! Cutting input into messages, without ever holding much more than one.

use std::io::{self, BufRead, Read};

use relaygrid_tokio::MAX_MESSAGE_SIZE;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Debug, PartialEq)]
pub enum Line {
    /// Without its line ending.
    Whole(Vec<u8>),
    TooLong,
}

/// Input that begins with UTF-16's byte-order mark, as Windows writes it, is turned into UTF-8.
pub fn lines<'a>(mut input: impl BufRead + 'a) -> impl Iterator<Item = io::Result<Line>> + 'a {
    // A failure is met again, and reported, at the first line.
    let is_wide =
        input.fill_buf().is_ok_and(|start| matches!(start, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]));
    let mut input: Box<dyn BufRead> = match is_wide {
        true => Box::new(io::BufReader::new(encoding_rs_io::DecodeReaderBytes::new(input))),
        false => Box::new(input),
    };
    let mut is_first = true;
    std::iter::from_fn(move || next_line(&mut input, std::mem::take(&mut is_first)).transpose())
}

fn next_line(input: &mut impl BufRead, is_first: bool) -> io::Result<Option<Line>> {
    let most = BYTE_ORDER_MARK.len() + MAX_MESSAGE_SIZE + b"\r\n".len();
    let mut line = Vec::new();
    let len = input.take(most as u64).read_until(b'\n', &mut line)?;
    if line.pop_if(|byte| *byte == b'\n').is_some() {
        line.pop_if(|byte| *byte == b'\r');
    } else if len == most {
        input.skip_until(b'\n')?;
    } else if len == 0 {
        return Ok(None);
    }
    if is_first && line.starts_with(BYTE_ORDER_MARK) {
        line.drain(..BYTE_ORDER_MARK.len());
    }
    Ok(Some(if line.len() > MAX_MESSAGE_SIZE { Line::TooLong } else { Line::Whole(line) }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(input: &str) -> Vec<Line> {
        lines(input.as_bytes()).map(Result::unwrap).collect()
    }

    fn whole(text: &str) -> Line {
        Line::Whole(text.into())
    }

    #[test]
    fn line_endings_and_a_byte_order_mark_are_not_part_of_a_message() {
        assert_eq!(read("\u{feff}a\r\n\n b \nc"), ["a", "", " b ", "c"].map(whole));
    }

    #[test]
    fn utf_16_gives_the_same_lines() {
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<_> =
                "\u{feff}zo\u{eb}\r\n\u{10a}\u{1f600}".encode_utf16().flat_map(unit).collect();
            assert_eq!(
                Vec::from_iter(lines(&bytes[..]).map(Result::unwrap)),
                ["zo\u{eb}", "\u{10a}\u{1f600}"].map(whole)
            );
        }
    }

    #[test]
    fn a_line_over_the_limit_costs_only_itself() {
        let longest = "x".repeat(MAX_MESSAGE_SIZE);
        for extra in 1..8 {
            let input = format!("{longest}\r\n{longest}{}\nnext", "y".repeat(extra));
            assert!(read(&input) == [whole(&longest), Line::TooLong, whole("next")]);
        }
    }
}
