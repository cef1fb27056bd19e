//! The baseline: etcd's own rate of compare-and-swap writes, one to a transaction.

use std::time::{Duration, Instant};

use etcd_client::{Client, Compare, CompareOp, Txn, TxnOp};
use holdline_bench_report::Result;
use tokio::task::JoinSet;

/// About the size of an MME's record.
const VALUE: [u8; 400] = [0x5a; 400];

async fn write_until(mut client: Client, key: String, end: Instant) -> Result<u64> {
    let (mut revision, mut writes) = (0, 0);
    while Instant::now() < end {
        let guard = Compare::mod_revision(key.as_str(), CompareOp::Equal, revision);
        let answer =
            client.txn(Txn::new().when([guard]).and_then([TxnOp::put(key.as_str(), VALUE, None)])).await?;
        revision =
            answer.header().filter(|_| answer.succeeded()).ok_or("a bare write lost its race")?.revision();
        writes += 1;
    }
    Ok(writes)
}

/// Writes a second, with `at_once` under way.
pub fn rate(url: &str, at_once: usize, length: Duration) -> Result<f64> {
    tokio::runtime::Runtime::new()?.block_on(async {
        let (client, run, began) =
            (Client::connect([url], None).await?, rand::random::<u32>(), Instant::now());
        let writers: JoinSet<_> = (0..at_once)
            .map(|index| write_until(client.clone(), format!("bare/{run}/{index}"), began + length))
            .collect();
        let writes = writers.join_all().await.into_iter().sum::<Result<u64>>()?;
        Ok(writes as f64 / began.elapsed().as_secs_f64())
    })
}
