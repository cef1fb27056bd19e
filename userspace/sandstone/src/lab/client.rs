//! A small blocking Redis client, so that the demo needs nothing installed.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use holdline_lab::{Lab, PATIENCE};

use super::RESP;
use crate::MAX_VALUE_BYTES;

/// A value, a status or a number as its text; `None` for no value; or the server's error.
pub type Reply = Result<Option<Vec<u8>>, String>;

/// A connection to the peer on one host of a lab.
pub struct Client(BufReader<TcpStream>);

impl Client {
    /// Connects to a host's Redis port.
    pub fn connect(lab: &Lab, host: &str) -> io::Result<Self> {
        let stream = lab.enter(host, || TcpStream::connect(RESP)).map_err(io::Error::other)??;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Sends a command without waiting for its reply.
    pub fn send(&mut self, words: &[&[u8]]) -> io::Result<()> {
        let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
        for word in words {
            bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
        self.0.get_mut().write_all(&bytes)
    }

    /// The next reply, which must not be an array.
    pub fn receive(&mut self) -> io::Result<Reply> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        match line.trim_end().split_at_checked(1).ok_or(io::ErrorKind::UnexpectedEof)? {
            ("-", error) => Ok(Err(error.to_owned())),
            ("+" | ":", text) => Ok(Ok(Some(text.into()))),
            ("$", "-1") => Ok(Ok(None)),
            ("$", length) => {
                let length = length.parse().ok().filter(|&length| length <= MAX_VALUE_BYTES);
                let mut value = vec![0; length.ok_or(io::ErrorKind::InvalidData)?];
                self.0.read_exact(&mut value)?;
                self.0.read_exact(&mut [0; 2])?;
                Ok(Ok(Some(value)))
            }
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// Sends a command, and gives its reply.
    pub fn call(&mut self, words: &[&[u8]]) -> io::Result<Reply> {
        self.send(words)?;
        self.receive()
    }
}
