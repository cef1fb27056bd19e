//! Checks many subscribers against the store, and writes them only if all pass.

use holdline_node::RoleError;
use holdline_node::control::Client;

use crate::directory::{Change, SaveOptions};
use crate::provisioning::{BATCH, Save, Saved};
use crate::sheet::Row;

const MAX_PROBLEMS_SHOWN: usize = 50;

/// What happened to each row, or else the problems, by line, because of which none was written.
pub type Verdict = Result<Vec<Change>, Vec<(u64, String)>>;

pub async fn save(client: &Client, rows: &[Row], options: SaveOptions) -> Result<Verdict, RoleError> {
    let (mut changes, mut problems) = (Vec::new(), Vec::new());
    for batch in rows.chunks(BATCH) {
        for (row, saved) in
            batch.iter().zip(send(client, batch, SaveOptions { dry_run: true, ..options }).await?)
        {
            match saved {
                Ok(change) => changes.push(change),
                Err(problem) => problems.push((row.line, problem)),
            }
        }
    }
    if !problems.is_empty() {
        return Ok(Err(problems));
    }
    if options.dry_run {
        return Ok(Ok(changes));
    }
    changes.clear();
    for batch in rows.chunks(BATCH) {
        let results = send(client, batch, options).await.unwrap_or_else(|error| vec![Err(error.to_string())]);
        changes.extend(results.iter().flatten());
        if let Some(error) = results.into_iter().find_map(Result::err) {
            let (done, all) = (changes.len(), rows.len());
            let progress = format!("{done} of {all} subscribers are known to be written");
            return Err(format!("{error}\n{progress}; run the same command again to finish").into());
        }
    }
    Ok(Ok(changes))
}

async fn send(client: &Client, batch: &[Row], options: SaveOptions) -> Result<Vec<Saved>, RoleError> {
    let forms = batch.iter().map(|row| row.form.clone()).collect();
    Ok(client.call_as("subscriber.save", serde_json::to_value(Save { forms, options })?).await?)
}

pub fn summary(changes: &[Change]) -> String {
    let count = |wanted| changes.iter().filter(|change| **change == wanted).count();
    let [added, replaced, unchanged] = [Change::Added, Change::Replaced, Change::Unchanged].map(count);
    format!("{added} added, {replaced} replaced, {unchanged} unchanged")
}

/// One problem a line, as far as a person would read.
pub fn list(problems: impl ExactSizeIterator<Item = String>) -> String {
    let hidden = problems.len().saturating_sub(MAX_PROBLEMS_SHOWN);
    let more = (hidden > 0).then(|| format!("and {hidden} more"));
    problems.take(MAX_PROBLEMS_SHOWN).chain(more).collect::<Vec<_>>().join("\n")
}
