//! The [`EchoServer`] as a program.

use clap::Parser;
use holdline_sctp_pair::EchoServer;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    EchoServer::parse().serve().await
}
