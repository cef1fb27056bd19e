//! What each Redis command does.

use bytes::Bytes;

use super::frame::{Frame, OK};
use super::{Server, scan};
use crate::store::Ticket;
use crate::{Condition, Error};

/// Clients choose features by this. It is the first version with `HELLO` and `AUTH` with a user.
const REDIS_VERSION: &str = "6.0.0";
/// How many keys of one command are in flight together.
const KEYS_AT_ONCE: usize = 64;
const MAX_REPLY_BYTES: usize = 64 << 20;

/// What a connection remembers.
#[derive(Default)]
pub(super) struct Session {
    pub id: u64,
    pub authenticated: bool,
    pub resp3: bool,
    pub closing: bool,
    /// Between a refused `MULTI` and its `EXEC`, so that no part of the transaction runs.
    pub in_multi: bool,
}

/// A command on one key, which can run alongside those on other keys.
pub(super) enum Simple {
    Get,
    Set(Bytes, Condition),
    SetNx(Bytes),
    Del,
    Exists,
}

impl Simple {
    /// `None` if the command is of another kind, or has the wrong number of words.
    pub fn parse(name: &[u8], arguments: &[Bytes]) -> Option<Result<Self, Frame>> {
        Some(Ok(match (name, arguments) {
            (b"GET", [_]) => Self::Get,
            (b"DEL" | b"UNLINK", [_]) => Self::Del,
            (b"EXISTS", [_]) => Self::Exists,
            (b"SETNX", [_, value]) => Self::SetNx(value.clone()),
            (b"SET", [_, value, options @ ..]) => {
                return Some(condition(options).map(|when| Self::Set(value.clone(), when)));
            }
            _ => return None,
        }))
    }

    pub fn writes(&self) -> bool {
        !matches!(self, Self::Get | Self::Exists)
    }

    pub async fn start(&self, server: &Server, key: Bytes) -> Ticket {
        match self {
            Self::Get | Self::Exists => server.store.start_get(key).await,
            Self::Set(value, condition) => {
                server.store.start_write(key, Some(value.clone()), *condition).await
            }
            Self::SetNx(value) => server.store.start_write(key, Some(value.clone()), Condition::Absent).await,
            Self::Del => server.store.start_write(key, None, Condition::Always).await,
        }
    }

    pub async fn finish(&self, ticket: Ticket) -> Result<Frame, Error> {
        Ok(match self {
            Self::Get => ticket.value().await?.map_or(Frame::Null, |entry| Frame::Bulk(entry.value)),
            Self::Exists => Frame::Integer(ticket.value().await?.is_some().into()),
            Self::Set(..) => {
                if ticket.written().await? {
                    OK
                } else {
                    Frame::Null
                }
            }
            Self::SetNx(_) | Self::Del => Frame::Integer(ticket.written().await?.into()),
        })
    }
}

fn condition(options: &[Bytes]) -> Result<Condition, Frame> {
    options.iter().try_fold(Condition::Always, |before, option| {
        match (option.to_ascii_uppercase().as_slice(), before) {
            (b"NX", Condition::Always | Condition::Absent) => Ok(Condition::Absent),
            (b"XX", Condition::Always | Condition::Present) => Ok(Condition::Present),
            (b"EX" | b"PX" | b"EXAT" | b"PXAT" | b"KEEPTTL" | b"GET", _) => {
                Err(Frame::error("SET takes only NX or XX here; keys do not expire"))
            }
            _ => Err(Frame::error("syntax error")),
        }
    })
}

/// Runs any command that is not [`Simple`]. `name` is in upper case.
pub(super) async fn run(
    server: &Server,
    session: &mut Session,
    name: &[u8],
    arguments: &[Bytes],
) -> Result<Frame, Frame> {
    let is = |word: &Bytes, expected: &str| word.eq_ignore_ascii_case(expected.as_bytes());
    match (name, arguments) {
        // A web page can make a browser post to loopback; its body must not run as commands.
        (b"QUIT" | b"POST" | b"HOST:", _) => {
            session.closing = true;
            Ok(OK)
        }
        (b"AUTH", [password]) => authenticate(server, session, b"default", password),
        (b"AUTH", [user, password]) => authenticate(server, session, user, password),
        (b"HELLO", _) => hello(server, session, arguments),
        _ if !session.authenticated => Err(Frame::Error("NOAUTH Authentication required.".into())),
        (b"EXEC" | b"DISCARD", []) if std::mem::take(&mut session.in_multi) && name == b"DISCARD" => Ok(OK),
        (b"EXEC" | b"DISCARD", []) => {
            Err(Frame::Error("EXECABORT transactions are not supported; nothing was run".into()))
        }
        _ if session.in_multi || name == b"MULTI" => {
            session.in_multi = true;
            Err(Frame::error("transactions are not supported; send a pipeline without MULTI"))
        }
        (b"PING", []) => Ok(Frame::Status("PONG")),
        (b"PING" | b"ECHO", [text]) => Ok(Frame::Bulk(text.clone())),
        (b"MGET", [_, ..]) => Ok(Frame::Array(for_each_key(server, Simple::Get, arguments).await?)),
        (b"EXISTS", [_, ..]) => count(server, Simple::Exists, arguments).await,
        (b"DEL" | b"UNLINK", [_, ..]) => {
            let mut keys = arguments.to_vec();
            keys.sort();
            keys.dedup();
            count(server, Simple::Del, &keys).await
        }
        (b"TYPE", [key]) => Ok(Frame::Status(server.store.get(key).await?.map_or("none", |_| "string"))),
        (b"SCAN", [cursor, options @ ..]) => {
            scan::scan(&server.store, &server.cursors, cursor, options).await
        }
        (b"KEYS", [pattern]) => scan::keys(&server.store, pattern).await,
        (b"INFO", _) => info(server, arguments).await,
        (b"SELECT", [database]) if is(database, "0") => Ok(OK),
        (b"SELECT", [_]) => Err(Frame::error("DB index is out of range")),
        // What client libraries and redis-benchmark send when they connect.
        (b"CLIENT", [verb, _, ..]) if is(verb, "SETNAME") || is(verb, "SETINFO") => Ok(OK),
        (b"CLIENT", [verb]) if is(verb, "ID") => Ok(Frame::Integer(session.id)),
        (b"COMMAND", []) => Ok(Frame::Array(Vec::new())),
        (b"CONFIG", [verb, names @ ..]) if is(verb, "GET") => {
            let known = [("save", ""), ("appendonly", "no"), ("databases", "1")];
            let asked = known.into_iter().filter(|(name, _)| names.iter().any(|word| is(word, name)));
            Ok(Frame::Map(asked.map(|(name, value)| (name, Frame::text(value))).collect()))
        }
        (b"CLIENT" | b"COMMAND" | b"CONFIG", [verb, ..]) => {
            Err(Frame::error(format!("unknown subcommand '{}'", quote(verb))))
        }
        (
            b"GET" | b"SET" | b"SETNX" | b"DEL" | b"UNLINK" | b"EXISTS" | b"MGET" | b"TYPE" | b"SCAN"
            | b"KEYS" | b"PING" | b"ECHO" | b"SELECT" | b"AUTH",
            _,
        ) => Err(Frame::error(format!(
            "wrong number of arguments for '{}' command",
            quote(name).to_lowercase()
        ))),
        _ => Err(Frame::error(format!("unknown command '{}'", quote(name)))),
    }
}

fn quote(word: &[u8]) -> String {
    word[..word.len().min(64)].escape_ascii().to_string()
}

async fn for_each_key(server: &Server, command: Simple, keys: &[Bytes]) -> Result<Vec<Frame>, Frame> {
    let (mut frames, mut bytes) = (Vec::new(), 0);
    for keys in keys.chunks(KEYS_AT_ONCE) {
        let (mut tickets, mut results) = (Vec::new(), Vec::new());
        for key in keys {
            tickets.push(command.start(server, key.clone()).await);
        }
        for ticket in tickets {
            results.push(command.finish(ticket).await);
        }
        for result in results {
            let frame = result?;
            bytes += if let Frame::Bulk(value) = &frame { value.len() } else { 0 };
            frames.push(frame);
        }
        if bytes > MAX_REPLY_BYTES {
            return Err(Frame::error("the values together are over 64 MiB; ask for fewer keys"));
        }
    }
    Ok(frames)
}

async fn count(server: &Server, command: Simple, keys: &[Bytes]) -> Result<Frame, Frame> {
    let frames = for_each_key(server, command, keys).await?;
    Ok(Frame::Integer(frames.iter().filter(|frame| matches!(frame, Frame::Integer(1))).count() as u64))
}

fn authenticate(
    server: &Server,
    session: &mut Session,
    user: &[u8],
    password: &[u8],
) -> Result<Frame, Frame> {
    // Hashes compare in constant time.
    match server.password.get() {
        None => {
            Err(Frame::error("AUTH called without any password configured; see sandstone.resp_password_file"))
        }
        Some(hash) if hash == blake3::hash(password) && user == b"default" => {
            session.authenticated = true;
            Ok(OK)
        }
        Some(_) => Err(Frame::Error("WRONGPASS invalid username-password pair or user is disabled.".into())),
    }
}

/// What a `HELLO` asks for.
#[derive(Default)]
pub(super) struct Hello<'a> {
    resp3: Option<bool>,
    login: Option<(&'a Bytes, &'a Bytes)>,
}

impl<'a> Hello<'a> {
    pub fn parse(arguments: &'a [Bytes]) -> Result<Self, Frame> {
        let Some((version, mut options)) = arguments.split_first() else { return Ok(Self::default()) };
        if version != "2" && version != "3" {
            return Err(Frame::Error("NOPROTO unsupported protocol version".into()));
        }
        let mut login = None;
        while let [option, rest @ ..] = options {
            (login, options) = match (option.to_ascii_uppercase().as_slice(), rest) {
                (b"AUTH", [user, password, rest @ ..]) => (Some((user, password)), rest),
                (b"SETNAME", [_, rest @ ..]) => (login, rest),
                _ => return Err(Frame::error(format!("Syntax error in HELLO option '{}'", quote(option)))),
            };
        }
        Ok(Self { resp3: Some(version == "3"), login })
    }
}

fn hello(server: &Server, session: &mut Session, arguments: &[Bytes]) -> Result<Frame, Frame> {
    let Hello { resp3, login } = Hello::parse(arguments)?;
    let resp3 = resp3.unwrap_or(session.resp3);
    if let Some((user, password)) = login {
        authenticate(server, session, user, password)?;
    }
    if !session.authenticated {
        return Err(Frame::Error("NOAUTH HELLO needs AUTH first, or its own AUTH option".into()));
    }
    session.resp3 = resp3;
    Ok(Frame::Map(vec![
        ("server", Frame::text("holdline")),
        ("version", Frame::text(REDIS_VERSION)),
        ("proto", Frame::Integer(if resp3 { 3 } else { 2 })),
        ("id", Frame::Integer(session.id)),
        ("mode", Frame::text("standalone")),
        ("role", Frame::text("master")),
        ("modules", Frame::Array(Vec::new())),
    ]))
}

async fn info(server: &Server, wanted: &[Bytes]) -> Result<Frame, Frame> {
    let ring = server.store.with_peer(|peer| {
        let (state, table) = (serde_json::json!(peer.state()), peer.table());
        let (state, peers) = (state.as_str().unwrap_or_default(), table.ring().members().len());
        format!(
            "state:{state}\npeers_up:{}\npeers:{peers}\nslots_restoring:{}",
            table.up(),
            peer.slots_restoring()
        )
    });
    let version = env!("CARGO_PKG_VERSION");
    let sections = [
        (
            "Server",
            format!("redis_version:{REDIS_VERSION}\nredis_mode:standalone\nholdline_version:{version}"),
        ),
        ("Clients", format!("connected_clients:{}", server.clients())),
        ("Persistence", "loading:0".into()),
        ("Replication", "role:master".into()),
        ("Cluster", "cluster_enabled:0".into()),
        ("Sandstone", ring.await?),
    ];
    let asked = |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let all = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(asked);
    let shown = sections.iter().filter(|(name, _)| all || asked(name));
    let text = shown.map(|(name, lines)| format!("# {name}\n{lines}\n")).collect::<Vec<_>>().join("\n");
    Ok(Frame::text(text.replace('\n', "\r\n")))
}
