//! The configuration file: TOML whose keys are the flags.

use std::{collections::HashMap, path::Path};

use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::de::{DeTable, DeValue};

use crate::{Result, command_line::explain, files, settings::SECRETS};

const VERSION: &str = "1";

/// The values of each flag that the file sets, by the flag's id.
pub(crate) fn read(path: &Path, flags: &Command) -> Result<HashMap<String, Vec<String>>> {
    let text = files::text(path)?;
    let at = |offset: usize, why: String| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}: {why}", path.display())
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let hint = if error.message().contains("duplicate") {
            ""
        } else {
            "; write key = \"value\", with straight quotes"
        };
        at(error.span().map_or(0, |span| span.start), format!("{}{hint}", error.message()))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    // The version first: a later one's keys would only give misleading errors.
    entries.sort_by_key(|(key, _)| (key.get_ref() != "version", key.span().start));
    let mut settings = HashMap::new();
    for (key, value) in entries {
        let fail = |why: String| at(key.span().start, why);
        let (name, values) = (key.get_ref().as_ref(), strings(value.get_ref()));
        if name == "version" {
            if values.is_none_or(|values| values != [VERSION]) {
                return Err(
                    fail(format!("this release reads version {VERSION} of the format")).into()
                );
            }
            continue;
        }
        let mut values = values
            .ok_or_else(|| fail(format!("{name} needs a plain value: the file has no sections")))?;
        let arg = flag(flags, name).map_err(fail)?;
        if !is_list(arg) && values.len() != 1 {
            return Err(fail(format!("{name} takes one value, not a list")).into());
        }
        for value in &mut values {
            let word = format!("--{}={value}", arg.get_long().unwrap_or_default());
            flags
                .clone()
                .try_get_matches_from(["serve", &word])
                .map_err(|error| fail(explain(&error)))?;
            if arg.get_value_names().is_some_and(|names| names == ["FILE"]) {
                *value = path.parent().unwrap_or(path).join(&*value).display().to_string();
            }
        }
        if settings.insert(arg.get_id().to_string(), values).is_some() {
            return Err(fail(format!("{name} is set twice")).into());
        }
    }
    Ok(settings)
}

fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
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
pub(crate) fn print(flags: &Command, found: &ArgMatches) -> String {
    let mut out = format!("version = {VERSION}\n");
    for arg in flags.get_arguments().filter(|arg| arg.get_id() != "config") {
        let (id, key) = (arg.get_id().as_str(), arg.get_long().unwrap_or_default());
        let Some(raw) = found.get_raw(id) else { continue };
        let quoted: Vec<_> =
            raw.map(|text| toml::Value::from(text.to_string_lossy().trim()).to_string()).collect();
        out += &match found.try_get_one::<bool>(id) {
            _ if SECRETS.contains(&id) => format!("# {key} is set, and hidden\n"),
            Ok(Some(switch)) => format!("{key} = {switch}\n"),
            _ if is_list(arg) => format!("{key} = [{}]\n", quoted.join(", ")),
            _ => format!("{key} = {}\n", quoted.concat()),
        };
    }
    out
}
