//! Joins flags, variables and the configuration file, in that order of strength.

use std::{ffi::OsString, path::PathBuf};

use clap::{
    Arg, ArgAction, ArgMatches, Args, CommandFactory, FromArgMatches, Parser,
    builder::BoolishValueParser,
};

use crate::{
    Result,
    config_file::{self, File, Values, explain},
    settings::{
        RouteSettings, SECRETS, Settings, Written,
        commands::{Check, Demo, Purge, Status},
        is_list,
    },
};

/// A caching reverse proxy for a fleet: one origin call for each URL, whichever node is asked.
#[derive(Parser)]
#[command(name = "cluster-cache", version, args_override_self = true)]
pub(crate) enum Command {
    /// Run the proxy
    Serve(Settings),
    /// Check the settings and print them, with secrets hidden
    Check(Check),
    /// Remove entries on every member, through one node's admin port
    Purge(Purge),
    /// Show a node's members and counters
    Status(Status),
    /// Start a slow origin and three nodes with light traffic, to look at
    Demo(Demo),
}

/// The container image's address for clients, which a file may override, unlike a variable's.
const DEFAULT_LISTEN: &str = "CLUSTER_CACHE_DEFAULT_LISTEN";

pub(crate) fn parse() -> Result<Command> {
    parse_from(std::env::args_os().collect(), true)
}

pub(crate) fn parse_from(words: Vec<OsString>, with_variables: bool) -> Result<Command> {
    let plain = Command::command().mut_subcommands(|command| command.mut_args(switch));
    let of_route = RouteSettings::augment_args(clap::Command::new("route")).mut_args(switch);
    let mut cli = plain.clone();
    if with_variables {
        cli = cli.mut_subcommands(|command| command.mut_args(variable));
    }
    let found = matches(&cli, &words)?;
    let serve = plain.find_subcommand("serve").ok_or("no serve command")?;
    let path =
        found.subcommand().and_then(|(_, found)| found.try_get_one::<PathBuf>("config").ok()?);
    let file = path.map(|path| config_file::read(path, serve, &of_route)).transpose()?;
    let File { mut top, routes } = file.unwrap_or_default();
    if let Some(address) =
        std::env::var(DEFAULT_LISTEN).ok().filter(|text| with_variables && !text.is_empty())
    {
        crate::units::address(&address).map_err(|why| format!("{DEFAULT_LISTEN}: {why}"))?;
        top.entry("listen".into()).or_insert(vec![address]);
    }
    let found = matches(&cli.mut_subcommands(|command| with_defaults(command, &top)), &words)?;
    let mut command = Command::from_arg_matches(&found)?;
    if let (Command::Serve(settings) | Command::Check(Check { settings, .. }), Some((_, found))) =
        (&mut command, found.subcommand())
    {
        settings.written = Written::of(serve, found);
        for (place, own) in routes {
            let new = route(&of_route, own, &settings.written)
                .map_err(|why| format!("{place}: {why}"))?;
            if let Some(index) = settings.routes.iter().position(|old| old.has_patterns_of(&new)) {
                return Err(format!(
                    "{place}: route {} has the same host and path, so no request would come here",
                    index + 1
                )
                .into());
            }
            settings.routes.push(new);
        }
    }
    Ok(command)
}

fn with_defaults(command: clap::Command, defaults: &Values) -> clap::Command {
    command.mut_args(|arg| match defaults.get(arg.get_long().unwrap_or_default()) {
        Some(values) => arg.default_values(values.clone()),
        None => arg,
    })
}

/// What the route does not set is as at the top level.
fn route(flags: &clap::Command, mut own: Values, top: &Written) -> Result<RouteSettings> {
    if own.contains_key("origin") {
        // That is the authority of another server.
        own.entry("origin-ca".into()).or_default();
    }
    for flag in flags.get_arguments().filter_map(Arg::get_long) {
        if let Some(values) = top.get(flag) {
            own.entry(flag.into()).or_insert_with(|| values.to_vec());
        }
    }
    let found = matches(&with_defaults(flags.clone(), &own), &["route".into()])?;
    let mut route = RouteSettings {
        written: Written::of(flags, &found),
        ..RouteSettings::from_arg_matches(&found)?
    };
    let lists = flags.get_arguments().filter(|arg| is_list(arg));
    for flag in lists.filter_map(Arg::get_long).filter(|flag| top.get(flag).is_some()) {
        if route.written.get(flag).is_none() {
            route.written.add_empty(flag);
        }
    }
    if route.host.is_empty() && route.path.is_empty() {
        return Err("a route needs a host or a path to match".into());
    } else if route.origin.origin.is_none() {
        return Err("the route needs an origin, since there is none at the top level".into());
    }
    Ok(route)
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
