//! The configuration file: TOML whose keys are the flags, and a `[[route]]` table for each route.

use std::{collections::HashMap, path::Path};

use clap::{Arg, Command};
use toml::{
    Spanned,
    de::{DeString, DeTable, DeValue},
};

use crate::{
    Result, files,
    settings::{Settings, is_list},
};

const VERSION: &str = "1";

/// The values of each flag that a table sets.
pub(crate) type Values = HashMap<String, Vec<String>>;

#[derive(Default)]
pub(crate) struct File {
    pub(crate) top: Values,
    /// Each with its place in the file.
    pub(crate) routes: Vec<(String, Values)>,
}

type Pair<'a> = (&'a Spanned<DeString<'a>>, &'a Spanned<DeValue<'a>>);

pub(crate) fn read(path: &Path, flags: &Command, of_route: &Command) -> Result<File> {
    let text = files::text(path)?;
    let at = |offset: usize| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}", path.display())
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let hint = if error.message().contains("duplicate") {
            ""
        } else {
            "; write key = \"value\", with straight quotes"
        };
        format!("{}: {}{hint}", at(error.span().map_or(0, |span| span.start)), error.message())
    })?;
    let mut file = File::default();
    for (key, value) in in_order(table.get_ref()) {
        let fail = |why: &str| format!("{}: {why}", at(key.span().start));
        match (key.get_ref().as_ref(), value.get_ref()) {
            ("version", value) if strings(value).is_some_and(|values| values == [VERSION]) => {}
            ("version", _) => {
                return Err(
                    fail(&format!("this release reads version {VERSION} of the format")).into()
                );
            }
            ("route" | "routes", value) => {
                let routes = value.as_array().filter(|_| key.get_ref() == "route");
                for route in routes.ok_or_else(|| fail(ROUTE_FORM))?.iter() {
                    let mut own = Values::new();
                    for pair in
                        in_order(route.get_ref().as_table().ok_or_else(|| fail(ROUTE_FORM))?)
                    {
                        let name = pair.0.get_ref();
                        let why = |why| match (flag(of_route, name), flag(flags, name)) {
                            (Err(_), Ok(_)) => format!(
                                "{name} is for all routes: move it above the first [[route]]"
                            ),
                            _ => why,
                        };
                        add(&mut own, pair, of_route, path)
                            .map_err(|e| format!("{}: {}", at(pair.0.span().start), why(e)))?;
                    }
                    file.routes.push((at(route.span().start), own));
                }
            }
            _ => add(&mut file.top, (key, value), flags, path).map_err(|why| fail(&why))?,
        }
    }
    Ok(file)
}

const ROUTE_FORM: &str = "start each route with a line that says [[route]]";

/// The version first: a later one's keys would only give misleading errors.
fn in_order<'a>(table: &'a DeTable<'a>) -> Vec<Pair<'a>> {
    let mut pairs: Vec<_> = table.iter().collect();
    pairs.sort_by_key(|(key, _)| (key.get_ref() != "version", key.span().start));
    pairs
}

fn add(
    to: &mut Values,
    (key, value): Pair<'_>,
    flags: &Command,
    path: &Path,
) -> Result<(), String> {
    let name = key.get_ref().as_ref();
    let mut values = strings(value.get_ref())
        .ok_or_else(|| format!("{name} needs a plain value: the only sections are [[route]]"))?;
    let arg = flag(flags, name)?;
    let long = arg.get_long().unwrap_or_default();
    if long == "origin" {
        values = vec![values.join(",")];
    } else if !is_list(arg) && values.len() != 1 {
        return Err(format!("{name} takes one value, not a list"));
    }
    for value in &mut values {
        flags
            .clone()
            .try_get_matches_from(["serve", &format!("--{long}={value}")])
            .map_err(|error| explain(&error))?;
        if arg.get_value_names().is_some_and(|names| names == ["FILE"] || names == ["DIR"]) {
            *value = path.parent().unwrap_or(path).join(&*value).display().to_string();
        }
    }
    to.insert(long.into(), values).map_or(Ok(()), |_| Err(format!("{name} is set twice")))
}

/// A key may be written with dashes or underscores.
fn flag<'a>(flags: &'a Command, key: &str) -> Result<&'a Arg, String> {
    let id = key.replace('-', "_");
    let known = || flags.get_arguments().filter(|arg| arg.get_id() != "config");
    known().find(|arg| *arg.get_id() == id).ok_or_else(|| {
        let likeness = |arg: &&Arg| {
            (strsim::jaro_winkler(arg.get_id().as_str(), &id.to_lowercase()) * 100.0) as u8
        };
        match known().max_by_key(likeness).filter(|arg| likeness(arg) >= 75).and_then(Arg::get_long)
        {
            Some(near) => format!("unknown key {key:?}; did you mean {near:?}?"),
            None => format!("unknown key {key:?}; `cluster-cache serve --help` lists the keys"),
        }
    })
}

fn strings(value: &DeValue<'_>) -> Option<Vec<String>> {
    let text = match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok()?.to_string()
        }
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Array(items) => {
            return items
                .iter()
                .map(|item| strings(item.get_ref()))
                .collect::<Option<Vec<_>>>()
                .map(|all| all.concat());
        }
        DeValue::Datetime(_) | DeValue::Table(_) => return None,
    };
    Some(vec![text])
}

/// The effective settings, in the form that [`read`] takes.
pub(crate) fn print(settings: &Settings) -> String {
    let routes = settings.routes.iter().map(|route| format!("\n[[route]]\n{}", route.written));
    format!("version = {VERSION}\n{}{}", settings.written, routes.collect::<String>())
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
