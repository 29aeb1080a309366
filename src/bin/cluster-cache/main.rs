//! A caching reverse proxy for a fleet, built on the library.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), warn(clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod assemble;
mod check;
mod client_body;
mod command_line;
mod config_file;
mod control;
mod demo;
mod file_limit;
mod files;
mod front;
mod listener;
mod origin;
mod refusal;
mod reload;
mod routes;
mod rule;
mod serve;
mod settings;
mod stall;
mod tcp;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use cluster_cache::{BoxError, internal::units};
use tokio::runtime::{self, Runtime};
use tracing_subscriber::EnvFilter;

use self::{
    command_line::Command,
    settings::{LogFormat, Settings},
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Result<T, E = BoxError> = std::result::Result<T, E>;

/// In a request or a response. It is the cache's own limit too.
const MAX_HEADER_LINES: usize = 1024;

fn main() -> ExitCode {
    run().unwrap_or_else(|error| {
        let _unheard = writeln!(io::stderr(), "cluster-cache: {}", one_line(&error.to_string()));
        ExitCode::from(2)
    })
}

fn run() -> Result<ExitCode> {
    match command_line::parse()? {
        Command::Serve(settings) => {
            check::settings(&settings)?;
            start_logging(&settings)?;
            runtime(settings.threads)?.block_on(serve::until_signal(settings))?;
        }
        Command::Check(check) => say(&check::run(&check)?),
        Command::Purge(purge) => return runtime(Some(1))?.block_on(control::purge(purge)),
        Command::Status(status) => return runtime(Some(1))?.block_on(control::status(status)),
        Command::Demo(demo) => runtime(None)?.block_on(demo::run(demo))?,
    }
    Ok(ExitCode::SUCCESS)
}

fn runtime(threads: Option<u16>) -> io::Result<Runtime> {
    match threads
        .map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), usize::from)
    {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        threads => {
            runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()
        }
    }
}

fn log_filter(settings: &Settings) -> Result<EnvFilter> {
    // A bare word that is no level would be taken for a module, and silence everything.
    let mut bare = settings.log_level.split(',').filter(|part| !part.contains('='));
    if let Some(word) =
        bare.find(|word| word.parse::<tracing::level_filters::LevelFilter>().is_err())
    {
        return Err(
            format!("--log-level: {word:?} is not error, warn, info, debug or trace").into()
        );
    }
    Ok(EnvFilter::try_new(format!("{},access=info", settings.log_level))
        .map_err(|e| format!("--log-level: {e}"))?)
}

fn start_logging(settings: &Settings) -> Result<()> {
    let logs =
        tracing_subscriber::fmt().with_env_filter(log_filter(settings)?).with_writer(io::stderr);
    let logs = logs.log_internal_errors(false);
    match settings.log_format {
        LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).try_init(),
        LogFormat::Json => logs.json().flatten_event(true).try_init(),
    }
}

/// `println!` would panic if the reader has gone, as `head` does.
fn say(text: &str) {
    let _unheard = writeln!(io::stdout(), "{}", text.trim_end());
}

fn one_line(text: &str) -> String {
    text.split(char::is_control)
        .map(str::trim)
        .filter(|part| !part.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}
