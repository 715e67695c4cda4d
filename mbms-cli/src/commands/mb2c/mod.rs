//! `mbms mb2c`: one MB2-C procedure, as an application server.

mod procedure;
mod report;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use mbms_diameter::mb2c::{Client, ClientOptions, Gnr};
use mbms_diameter::node::Tls;

use super::terminal::{print, refuse_usage, seconds};
use crate::process;
use procedure::Procedure;
use report::{Notification, Report};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    procedure: Procedure,
    /// Print the outcome as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
struct Connection {
    /// The BM-SC, or a relay
    #[arg(
        long,
        global = true,
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:3868"
    )]
    connect: String,
    /// Our identity
    #[arg(
        long,
        global = true,
        value_name = "NAME",
        default_value = "as.example.org"
    )]
    origin_host: String,
    /// Our realm
    #[arg(
        long,
        global = true,
        value_name = "NAME",
        default_value = "example.org"
    )]
    origin_realm: String,
    /// The identity that the node connected to must have
    #[arg(long, global = true, value_name = "NAME")]
    peer_host: Option<String>,
    /// The BM-SC's identity, for a relay
    #[arg(long, global = true, value_name = "NAME")]
    destination_host: Option<String>,
    /// The BM-SC's realm [default: that of the node connected to]
    #[arg(long, global = true, value_name = "NAME")]
    destination_realm: Option<String>,
    /// Use TLS, with this certificate of ours (PEM)
    #[arg(long, global = true, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// The key of our certificate (PEM)
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The authorities to trust (PEM)
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Send this Restart-Counter. A greater one than before frees all of our TMGIs
    #[arg(long, global = true, value_name = "N")]
    restart_counter: Option<u32>,
    /// How long to wait for the connection, and for the answer
    #[arg(long, global = true, value_name = "SECONDS", default_value = "15", value_parser = seconds)]
    timeout: Duration,
}

impl Connection {
    async fn open(self) -> anyhow::Result<Client> {
        let tls = match (&self.certificate, &self.key, &self.ca, &self.peer_host) {
            (None, None, None, _) => None,
            (Some(certificate), Some(key), Some(ca), Some(_)) => {
                Some(Tls::load(certificate, key, ca)?)
            }
            _ => refuse_usage("TLS needs --certificate, --key, --ca and --peer-host"),
        };
        let cannot = || format!("cannot connect to {}", self.connect);
        let address = tokio::net::lookup_host(&self.connect)
            .await
            .with_context(cannot)?
            .next()
            .with_context(cannot)?;
        let mut options = ClientOptions::new(address, &self.origin_host, &self.origin_realm);
        options.peer_host = self.peer_host;
        options.destination_host = self.destination_host;
        options.destination_realm = self.destination_realm;
        options.restart_counter = self.restart_counter;
        options.timeout = self.timeout;
        options.tls = tls;
        Client::connect(options).await.with_context(cannot)
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let gar = args.procedure.request();
    process::block_on(async {
        let mut client = args.connection.open().await?;
        let gaa = client.request(gar.clone()).await?;
        if let Procedure::Watch { seconds } = args.procedure {
            let watched = watch(&mut client, seconds, args.json).await;
            client.close().await;
            return watched;
        }
        let report = Report::new(&gar, gaa, &client.close().await);
        print(&report, args.json, Report::words)?;
        anyhow::ensure!(report.success, "the BM-SC did not grant all that was asked");
        Ok(())
    })
}

/// Prints each notification as it comes: with `json`, one object a line.
async fn watch(client: &mut Client, time: Option<Duration>, json: bool) -> anyhow::Result<()> {
    let (stop, end) = (
        process::termination()?,
        tokio::time::sleep(time.unwrap_or(Duration::MAX)),
    );
    tokio::pin!(stop, end);
    loop {
        let gnr: Gnr = tokio::select! {
            biased;
            gnr = client.notification() => gnr.context("the connection has closed")?,
            () = &mut stop => return Ok(()),
            () = &mut end => return Ok(()),
        };
        let notification = Notification::new(&gnr);
        let line = if json {
            serde_json::to_string(&notification)?
        } else {
            notification.words()
        };
        print(&line, false, String::clone)?;
    }
}
