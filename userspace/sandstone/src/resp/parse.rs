//! Reads Redis commands: arrays of bulk strings, or inline lines.
//!
//! A length is judged as soon as it is read, so an oversized value is refused before it arrives,
//! and is then skipped without being kept.

use bytes::{Buf, Bytes, BytesMut};

use crate::MAX_VALUE_BYTES;

const MAX_ARGUMENTS: usize = 16_384;
const MAX_COMMAND_BYTES: usize = 2 * MAX_VALUE_BYTES;
/// Redis's own limit. A longer length is taken for garbage, not for a value to skip.
const MAX_SKIPPED_BYTES: usize = 512 << 20;
const MAX_INLINE_BYTES: usize = 64 << 10;
const MAX_LENGTH_LINE_BYTES: usize = 24;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Parsed {
    Command(Vec<Bytes>),
    /// The rest of this command is being skipped.
    TooLong(usize),
}

/// After one of these, the start of the next command cannot be found.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Malformed {
    #[error("invalid multibulk length; a command has at most {MAX_ARGUMENTS} words")]
    Count,
    #[error("invalid bulk length")]
    Length,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("a bulk string is not followed by CRLF; is its length right?")]
    Unterminated,
    #[error("too big inline request")]
    Inline,
    #[error("unbalanced quotes in request")]
    Quotes,
}

#[derive(Default)]
pub(super) struct Parser {
    words: Vec<Bytes>,
    bytes: usize,
    words_left: usize,
    /// The length of the bulk string that comes next, once its header has been read.
    bulk: Option<usize>,
    skipping: bool,
}

impl Parser {
    /// Takes the next command from `input`, or as much of it as has arrived.
    pub fn next(&mut self, input: &mut BytesMut) -> Result<Option<Parsed>, Malformed> {
        loop {
            match (self.bulk, input.first()) {
                (_, None) => return Ok(None),
                (Some(length), _) if self.skipping && length > 0 => {
                    let skipped = length.min(input.len());
                    input.advance(skipped);
                    self.bulk = Some(length - skipped);
                }
                (Some(length), _) => {
                    match input.get(length..length + 2) {
                        None => return Ok(None),
                        Some(b"\r\n") => self.words.push(Bytes::copy_from_slice(&input[..length])),
                        Some(_) => return Err(Malformed::Unterminated),
                    }
                    input.advance(length + 2);
                    (self.bulk, self.words_left) = (None, self.words_left - 1);
                    if self.words_left == 0 {
                        let Self { words, skipping, .. } = std::mem::take(self);
                        if !skipping {
                            return Ok(Some(Parsed::Command(words)));
                        }
                    }
                }
                (None, Some(b'$')) if self.words_left > 0 => {
                    let Some(length) = length_line(input, MAX_SKIPPED_BYTES, Malformed::Length)? else {
                        return Ok(None);
                    };
                    (self.bulk, self.bytes) = (Some(length), self.bytes + length);
                    if !self.skipping && (length > MAX_VALUE_BYTES || self.bytes > MAX_COMMAND_BYTES) {
                        self.skipping = true;
                        return Ok(Some(Parsed::TooLong(if length > MAX_VALUE_BYTES {
                            length
                        } else {
                            self.bytes
                        })));
                    }
                }
                (None, Some(&other)) if self.words_left > 0 => return Err(Malformed::NotBulk(other)),
                (None, Some(b'*')) => match length_line(input, MAX_ARGUMENTS, Malformed::Count)? {
                    Some(count) => self.words_left = count,
                    None => return Ok(None),
                },
                (None, Some(_)) => {
                    let Some(end) = input.iter().take(MAX_INLINE_BYTES).position(|&byte| byte == b'\n')
                    else {
                        return if input.len() < MAX_INLINE_BYTES {
                            Ok(None)
                        } else {
                            Err(Malformed::Inline)
                        };
                    };
                    let words = split_inline(&input.split_to(end + 1))?;
                    if !words.is_empty() {
                        return Ok(Some(Parsed::Command(words)));
                    }
                }
            }
        }
    }
}

/// Takes a line such as `$12\r\n`.
fn length_line(input: &mut BytesMut, limit: usize, error: Malformed) -> Result<Option<usize>, Malformed> {
    let digits =
        input[1..].iter().take(MAX_LENGTH_LINE_BYTES).take_while(|byte| byte.is_ascii_digit()).count();
    match input[1 + digits..] {
        [] | [b'\r'] => return Ok(None),
        [b'\r', b'\n', ..] => {}
        _ => return Err(error),
    }
    let length = str::from_utf8(&input[1..=digits]).ok().and_then(|digits| digits.parse().ok());
    input.advance(digits + 3);
    length.filter(|&length| length <= limit).map(Some).ok_or(error)
}

/// Words are separated by spaces, and may be quoted as in `redis-cli`.
fn split_inline(line: &[u8]) -> Result<Vec<Bytes>, Malformed> {
    let (mut words, mut rest) = (Vec::new(), line.trim_ascii_start());
    while !rest.is_empty() {
        let (mut word, mut quote) = (Vec::new(), None);
        loop {
            let (byte, used) = match (quote, rest) {
                (Some(_), []) => return Err(Malformed::Quotes),
                (None, []) => break,
                (None, [space, ..]) if space.is_ascii_whitespace() => break,
                (None, [mark @ (b'"' | b'\''), ..]) => {
                    quote = Some(*mark);
                    (None, 1)
                }
                (Some(open), [mark, ..]) if open == *mark => {
                    quote = None;
                    (None, 1)
                }
                (Some(b'"'), [b'\\', escaped @ ..]) => unescape(escaped).ok_or(Malformed::Quotes)?,
                (Some(_), [b'\\', b'\'', ..]) => (Some(b'\''), 2),
                (_, [byte, ..]) => (Some(*byte), 1),
            };
            word.extend(byte);
            rest = &rest[used..];
        }
        words.push(word.into());
        rest = rest.trim_ascii_start();
    }
    Ok(words)
}

/// The byte that follows a backslash stands for, and the length of the escape with its backslash.
fn unescape(escaped: &[u8]) -> Option<(Option<u8>, usize)> {
    let digit = |at: usize| char::from(*escaped.get(at)?).to_digit(16);
    Some(match (*escaped.first()?, digit(1).zip(digit(2))) {
        (b'x', Some((high, low))) => (Some((high * 16 + low) as u8), 4),
        (b'n', _) => (Some(b'\n'), 2),
        (b'r', _) => (Some(b'\r'), 2),
        (b't', _) => (Some(b'\t'), 2),
        (other, _) => (Some(other), 2),
    })
}

fn parse(stream: &[u8], piece: usize) -> (Vec<Parsed>, Option<Malformed>) {
    let (mut parser, mut input, mut parsed) = (Parser::default(), BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece) {
        input.extend_from_slice(piece);
        loop {
            match parser.next(&mut input) {
                Ok(Some(each)) => parsed.push(each),
                Ok(None) => break,
                Err(error) => return (parsed, Some(error)),
            }
        }
    }
    (parsed, None)
}

/// Panics if the pieces in which `stream` comes change what is read before the first error.
pub fn fuzz(stream: &[u8]) {
    assert_eq!(parse(stream, 3).0, parse(stream, usize::MAX).0);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn command(words: &[&'static str]) -> Parsed {
        Parsed::Command(words.iter().map(|&word| word.into()).collect())
    }

    #[test]
    fn arrays_and_inline_lines_mix() {
        let stream = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\n\r\n*0\r\nSET 'a b' \"\\x41\\n\"\r\nPING\n";
        let commands = vec![command(&["GET", ""]), command(&["SET", "a b", "A\n"]), command(&["PING"])];
        assert_eq!(parse(stream, 1), (commands, None));
    }

    #[test]
    fn an_oversized_value_is_refused_at_its_header_and_skipped() {
        let header = b"*4\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048577\r\n";
        assert_eq!(parse(header, 7).0, [Parsed::TooLong(1_048_577)]);
        let stream = [header, &vec![b'*'; 1_048_577][..], b"\r\n$2\r\nNX\r\nPING\r\n"].concat();
        assert_eq!(parse(&stream, 4096), (vec![Parsed::TooLong(1_048_577), command(&["PING"])], None));
    }

    #[test]
    fn malformed_input_is_named() {
        for (stream, error) in [
            ("*x", Malformed::Count),
            ("*99999999999999999999999\r\n", Malformed::Count),
            ("*1\r\n$-1\r\n", Malformed::Length),
            ("*1\r\n*1\r\n", Malformed::NotBulk(b'*')),
            ("*1\r\n$2\r\nPING\r\n", Malformed::Unterminated),
            ("GET \"k\r\n", Malformed::Quotes),
            (&"a".repeat(MAX_INLINE_BYTES), Malformed::Inline),
        ] {
            assert_eq!(parse(stream.as_bytes(), 512).1, Some(error));
        }
    }

    proptest! {
        #[test]
        fn how_input_is_split_makes_no_difference(stream in r#"([*$][0-3]?|\r\n|[a "'\\x1]){0,30}"#, piece in 1..5usize) {
            prop_assert_eq!(parse(stream.as_bytes(), piece), parse(stream.as_bytes(), 1000));
        }
    }
}
