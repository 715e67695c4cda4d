//! `mbms top`

mod screen;
mod view;

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::Context;
use mbms_api::Client;
use mbms_ops::rates::{Rates, Reading};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::terminal;
use crate::process::{self, StateDir};
use screen::Screen;
use view::{Order, View};

/// The first figures come sooner than the later ones.
const FIRST_INTERVAL: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    state: StateDir,
    /// The time over which rates are taken
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = interval)]
    interval: Duration,
    /// The order of the bearers; the key s changes it
    #[arg(long, default_value = "rate")]
    sort: Order,
    /// Print one interval and end, as when the output is no terminal
    #[arg(long)]
    once: bool,
    /// Print one interval as JSON
    #[arg(long)]
    json: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let is_in_range = |interval: &Duration| (100..=3_600_000).contains(&interval.as_millis());
    (Some(terminal::seconds(text)?).filter(is_in_range)).ok_or("must be 0.1 to 3600")
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (client, view) = (args.state.dataplane(), View::new(args.sort));
    process::block_on(async {
        let first = Reading::take(&client).await?;
        if !args.once && !args.json && io::stdout().is_terminal() && io::stdin().is_terminal() {
            let (sender, updates) = mpsc::channel(1);
            tokio::spawn(follow(client, first, args.interval, sender));
            return watch(view, updates).await;
        }
        tokio::time::sleep(args.interval).await;
        let rates = Reading::take(&client).await?.since(&first);
        let mut rates = rates.context("the data plane restarted meanwhile")?;
        view.sort(&mut rates);
        terminal::print(&rates, args.json, View::whole)
    })
}

/// Rates, or why there are none.
type Update = Result<Rates, String>;

/// Goes on across restarts of the data plane.
async fn follow(
    client: Client,
    mut last: Reading,
    interval: Duration,
    updates: mpsc::Sender<Update>,
) {
    tokio::time::sleep(FIRST_INTERVAL.min(interval)).await;
    loop {
        let update = match Reading::take(&client).await {
            Ok(reading) => {
                let earlier = std::mem::replace(&mut last, reading);
                (last.since(&earlier)).ok_or_else(|| "the data plane has restarted".into())
            }
            Err(error) => Err(error.to_string()),
        };
        if updates.send(update).await.is_err() {
            return;
        }
        tokio::time::sleep(interval).await;
    }
}

async fn watch(mut view: View, mut updates: mpsc::Receiver<Update>) -> anyhow::Result<()> {
    let mut stop = std::pin::pin!(process::termination()?);
    let mut resizes = signal(SignalKind::window_change())?;
    let (screen, mut keys) = Screen::open()?;
    let mut latest = Err("reading the counters".to_owned());
    loop {
        match &mut latest {
            Ok(rates) => {
                view.sort(rates);
                screen.show(&view.page(rates, screen.rows()))?;
            }
            Err(reason) => screen.show(std::slice::from_ref(reason))?,
        }
        tokio::select! {
            () = &mut stop => return Ok(()),
            Some(update) = updates.recv() => latest = update,
            _ = resizes.recv() => {}
            key = keys.recv() => match key {
                Some(key) if !screen::ends(&key) => view.press(&key),
                _ => return Ok(()),
            },
        }
    }
}
