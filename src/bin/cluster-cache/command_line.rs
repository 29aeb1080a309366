//! Joins flags, variables and the configuration file, in that order of strength.

use std::{ffi::OsString, path::PathBuf};

use clap::{
    Arg, ArgAction, ArgMatches, CommandFactory, FromArgMatches, Parser, builder::BoolishValueParser,
};

use crate::{
    Result, config_file,
    control::{Purge, Status},
    demo::Demo,
    settings::{SECRETS, Settings},
};

/// A caching reverse proxy for a fleet: one origin call for each URL, whichever node is asked.
#[derive(Parser)]
#[command(name = "cluster-cache", version, args_override_self = true)]
pub(crate) enum Command {
    /// Run the proxy
    Serve(Settings),
    /// Check the settings and print them, with secrets hidden
    Check(Settings),
    /// Remove entries on every member, through one node's admin port
    Purge(Purge),
    /// Show a node's members and counters
    Status(Status),
    /// Start a slow origin and three nodes with light traffic, to look at
    Demo(Demo),
}

/// The command, and its effective settings as a configuration file.
pub(crate) fn parse() -> Result<(Command, String)> {
    parse_from(std::env::args_os().collect(), true)
}

pub(crate) fn parse_from(words: Vec<OsString>, with_variables: bool) -> Result<(Command, String)> {
    let plain = Command::command().mut_subcommands(|command| command.mut_args(switch));
    let mut cli = plain.clone();
    if with_variables {
        cli = cli.mut_subcommands(|command| command.mut_args(variable));
    }
    let mut found = matches(&cli, &words)?;
    let config =
        found.subcommand().and_then(|(_, found)| found.try_get_one::<PathBuf>("config").ok()?);
    if let Some(path) = config {
        let defaults =
            config_file::read(path, plain.find_subcommand("serve").ok_or("no serve command")?)?;
        let from_file = |arg: Arg| match defaults.get(arg.get_id().as_str()) {
            Some(values) => arg.default_values(values.clone()),
            None => arg,
        };
        cli = cli.mut_subcommands(|command| command.mut_args(from_file));
        found = matches(&cli, &words)?;
    }
    let effective = found
        .subcommand()
        .and_then(|(name, found)| Some(config_file::print(cli.find_subcommand(name)?, found)));
    Ok((Command::from_arg_matches(&found)?, effective.unwrap_or_default()))
}

fn matches(cli: &clap::Command, words: &[OsString]) -> Result<ArgMatches> {
    use clap::error::ErrorKind::{
        DisplayHelp, DisplayHelpOnMissingArgumentOrSubcommand, DisplayVersion,
    };
    cli.clone().try_get_matches_from(words).map_err(|error| match error.kind() {
        DisplayHelp | DisplayVersion | DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
        _ => explain(&error).into(),
    })
}

/// clap's message without its usage text, and without any password in a URL that it quotes.
pub(crate) fn explain(error: &clap::Error) -> String {
    let text = error.to_string();
    let end = text.find("\nUsage:").or(text.find("\nFor more information")).unwrap_or(text.len());
    let hide = |word: &str| match word.split_once("://").zip(word.rsplit_once('@')) {
        Some(((scheme, _), (_, host))) => format!("{scheme}://***@{host}"),
        None => word.to_owned(),
    };
    let words = text[..end].trim_start_matches("error: ").split_whitespace();
    words.map(hide).collect::<Vec<_>>().join(" ").replace(" tip:", ";")
}

/// Lets a switch be given as `--name` or `--name=false`, and so be overridden either way.
fn switch(arg: Arg) -> Arg {
    if !matches!(arg.get_action(), ArgAction::SetTrue) {
        return arg;
    }
    let arg = if arg.get_default_values().is_empty() {
        arg.default_value("false").hide_default_value(true)
    } else {
        arg
    };
    arg.action(ArgAction::Set)
        .value_parser(BoolishValueParser::new())
        .num_args(0..=1)
        .require_equals(true)
        .default_missing_value("true")
        .value_name("BOOL")
        .hide_possible_values(true)
}

fn variable(arg: Arg) -> Arg {
    let id = arg.get_id().as_str();
    let (name, secret) = (format!("CLUSTER_CACHE_{}", id.to_uppercase()), SECRETS.contains(&id));
    // Templates often leave a variable empty to mean unset. An empty secret is still an error.
    if !secret && std::env::var_os(&name).is_some_and(|value| value.is_empty()) {
        return arg;
    }
    arg.env(name).hide_env_values(true)
}
