//! Route tables, as a routing manager writes them and `RMR_SEED_RT` names them.

use std::collections::BTreeMap;

use crate::NO_SUBSCRIPTION;

/// The longest table that should be read.
pub const MAX_TABLE_BYTES: u64 = 4 << 20;

/// What is wrong with a table, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct TableError {
    /// From 1.
    pub line: usize,
    problem: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Route {
    /// Each group gets a copy, and its members take turns.
    Groups {
        groups: Vec<Vec<String>>,
        turn: usize,
    },
    ByMeid,
}

/// Says where to send a message, by its type and subscription id, or by its MEID.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RouteTable {
    routes: BTreeMap<(i32, i32), Route>,
    owners: BTreeMap<String, String>,
}

struct Parser<'a> {
    table: RouteTable,
    own_names: &'a [&'a str],
    /// The section that has started, and how many records it has had.
    section: Option<(&'a str, usize)>,
}

fn number(what: &str, text: &str) -> Result<i32, String> {
    text.trim().parse().map_err(|_| format!("the {what} {text:?} is not a number"))
}

fn endpoint(text: &str) -> Result<String, String> {
    let is_plain = |host: &str| !host.is_empty() && host.chars().all(|each| each.is_ascii_graphic());
    match text.trim().rsplit_once(':') {
        Some((host, port)) if is_plain(host) && port.parse::<u16>().is_ok() => Ok(text.trim().to_owned()),
        _ => Err(format!("{text:?} is not an endpoint; write HOST:PORT")),
    }
}

/// A `#` starts a comment at the start of a line, or after a space.
fn without_comment(line: &str) -> &str {
    let starts = |&(at, _): &(usize, &str)| line[..at].chars().next_back().is_none_or(char::is_whitespace);
    line[..line.match_indices('#').find(starts).map_or(line.len(), |(at, _)| at)].trim()
}

impl<'a> Parser<'a> {
    fn record(&mut self, fields: &[&'a str]) -> Result<(), String> {
        match *fields {
            [name @ ("newrt" | "updatert" | "meid_map"), "start" | "begin", ..] => {
                if let Some((open, _)) = self.section.replace((name, 0)) {
                    return Err(format!("{open}|end is missing before this line"));
                }
                if name == "newrt" {
                    self.table.routes.clear();
                }
                return Ok(());
            }
            [name, "end", ref rest @ ..] => return self.end(name, rest.first().copied()),
            ["rte", kind, groups] => self.route(kind, NO_SUBSCRIPTION, groups)?,
            ["rte", kind, groups, id] | ["mse", kind, id, groups] => {
                self.route(kind, number("subscription id", id)?, groups)?;
            }
            ["del", kind, id] => {
                let id = number("subscription id", id)?;
                self.own_kind(kind)?.and_then(|kind| self.table.routes.remove(&(kind, id)));
            }
            ["mme_ar", owner, meids] => {
                let owner = endpoint(owner)?;
                self.table.owners.extend(meids.split_whitespace().map(|meid| (meid.into(), owner.clone())));
            }
            ["mme_del", meids] => {
                meids.split_whitespace().for_each(|meid| drop(self.table.owners.remove(meid)))
            }
            _ => {
                return Err(format!(
                    "{:?} is no record, or has the wrong number of fields",
                    fields.join("|")
                ));
            }
        }
        let (_, count) =
            self.section.as_mut().ok_or("this record needs a newrt|start or meid_map|start before it")?;
        *count += 1;
        Ok(())
    }

    fn end(&mut self, name: &str, claimed: Option<&str>) -> Result<(), String> {
        let section = self.section.take().filter(|&(open, _)| open == name);
        let (_, count) = section.ok_or_else(|| format!("there is no {name}|start for this end"))?;
        match claimed.map(|claimed| number("count", claimed)).transpose()? {
            Some(claimed) if usize::try_from(claimed) != Ok(count) => {
                Err(format!("the table claims {claimed} records, but has {count}"))
            }
            _ => Ok(()),
        }
    }

    /// Reads `type[,sender...]`. A record for other senders gives `None`.
    fn own_kind(&self, field: &str) -> Result<Option<i32>, String> {
        let (kind, senders) = field.split_once(',').map_or((field, None), |(kind, rest)| (kind, Some(rest)));
        let is_ours =
            senders.is_none_or(|all| all.split(',').any(|each| self.own_names.contains(&each.trim())));
        Ok(Some(number("message type", kind)?).filter(|_| is_ours))
    }

    fn route(&mut self, kind: &str, subscription: i32, groups: &str) -> Result<(), String> {
        let route = if groups == "%meid" {
            Route::ByMeid
        } else {
            let members = |group: &str| group.split(',').map(endpoint).collect::<Result<Vec<_>, _>>();
            let written = groups.split(';').filter(|group| !group.trim().is_empty());
            let mut groups = written.map(members).collect::<Result<Vec<_>, _>>()?;
            // RMR never sends to itself.
            groups.iter_mut().for_each(|group| group.retain(|each| !self.own_names.contains(&each.as_str())));
            groups.retain(|group| !group.is_empty());
            Route::Groups { groups, turn: 0 }
        };
        if let Some(kind) = self.own_kind(kind)? {
            self.table.routes.insert((kind, subscription), route);
        }
        Ok(())
    }
}

impl RouteTable {
    /// Reads a table for the sender that has these names, each as `host:port`.
    pub fn parse(text: &str, own_names: &[&str]) -> Result<Self, TableError> {
        let mut parser = Parser { table: Self::default(), own_names, section: None };
        let mut last = 1;
        for (record, line) in text.lines().map(without_comment).zip(1..).filter(|(text, _)| !text.is_empty())
        {
            let fields: Vec<_> = record.split('|').map(str::trim).collect();
            parser.record(&fields).map_err(|problem| TableError { line, problem })?;
            last = line;
        }
        match parser.section {
            Some((open, _)) => Err(TableError { line: last, problem: format!("{open}|end is missing") }),
            None => Ok(parser.table),
        }
    }

    /// The endpoints that each get a copy of the next such message. A subscription id with no route of its own
    /// takes that of its type.
    pub fn next_endpoints(&mut self, kind: i32, subscription: i32, meid: &str) -> Vec<&str> {
        let id = if self.routes.contains_key(&(kind, subscription)) { subscription } else { NO_SUBSCRIPTION };
        match self.routes.get_mut(&(kind, id)) {
            None => Vec::new(),
            Some(Route::ByMeid) => self.owners.get(meid).map(String::as_str).into_iter().collect(),
            Some(Route::Groups { groups, turn }) => {
                let now = std::mem::replace(turn, turn.wrapping_add(1));
                groups.iter().map(|group| group[now % group.len()].as_str()).collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TABLE: &str = "# seed\nnewrt | start | id-7\nrte|1|a:1,b:1;c:1,me:9  # two groups\nmse|1|5|d:1\n\
        rte|2,other:1|e:1\nrte|3,other:1,me:9|f:1|6\nmse|12040|-1|%meid\nrte|4|g:1\nnewrt|end|6\n\
        updatert|start\ndel|4|-1\nupdatert|end\n\
        meid_map|start\nmme_ar|t:1|gnb1 gnb2\nmme_del|gnb2\nmeid_map|end|2\n";

    #[test]
    fn groups_get_copies_and_their_members_take_turns() {
        let mut table = RouteTable::parse(TABLE, &["me:9"]).unwrap();
        let mut next = |kind, id, meid| table.next_endpoints(kind, id, meid).join(" ");
        assert_eq!([next(1, -1, ""), next(1, 77, ""), next(1, -1, "")], ["a:1 c:1", "b:1 c:1", "a:1 c:1"]);
        assert_eq!(
            [next(1, 5, ""), next(2, -1, ""), next(3, 6, ""), next(3, -1, "")],
            ["d:1", "", "f:1", ""]
        );
        assert_eq!([next(12040, 3, "gnb1"), next(12040, 3, "gnb2"), next(4, -1, "")], ["t:1", "", ""]);
    }

    #[test]
    fn a_mistake_is_placed_and_named() {
        for (text, expected) in [
            ("rte|1|a:1", "line 1: this record needs a newrt|start"),
            ("newrt|start\nrte|x|a:1", "line 2: the message type \"x\""),
            ("newrt|start\nrte|1|a", "line 2: \"a\" is not an endpoint"),
            ("newrt|start\n\nmse|1|a:1", "line 3: \"mse|1|a:1\" is no record"),
            ("newrt|start\nrte|1|a:1", "line 2: newrt|end is missing"),
            ("newrt|start\nnewrt|end|1", "line 2: the table claims 1 records, but has 0"),
            ("newrt|start\nmeid_map|end", "line 2: there is no meid_map|start"),
        ] {
            let error = RouteTable::parse(text, &[]).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    proptest! {
        #[test]
        fn a_damaged_table_is_refused_or_routes_to_endpoints(at in 0..TABLE.len(), cut in 0..9usize, new in "[|,;:# 1aé\n]{0,4}") {
            let mut text = TABLE.to_owned();
            text.replace_range(at..TABLE.len().min(at + cut), &new);
            match RouteTable::parse(&text, &["me:9"]) {
                Ok(mut table) => prop_assert!(table.next_endpoints(1, -1, "").iter().all(|each| each.contains(':'))),
                Err(error) => prop_assert!(error.line <= text.lines().count()),
            }
        }
    }
}
