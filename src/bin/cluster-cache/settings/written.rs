//! Settings as their user wrote them, for printing them and for seeing what a reload changes.

use std::fmt;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::SECRETS;

pub(crate) fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

/// The settings that have a value, as text and in the order of their flags.
#[derive(Clone, Default)]
pub(crate) struct Written(Vec<Setting>);

#[derive(Clone)]
struct Setting {
    flag: String,
    values: Vec<String>,
    /// As `check` prints it.
    line: String,
}

impl Written {
    pub(crate) fn of(flags: &Command, found: &ArgMatches) -> Self {
        let setting = |arg: &Arg| {
            let (id, flag) = (arg.get_id().as_str(), arg.get_long()?);
            let values: Vec<String> =
                found.get_raw(id)?.map(|text| text.to_string_lossy().into()).collect();
            let quoted: Vec<_> =
                values.iter().map(|text| toml::Value::from(text.trim()).to_string()).collect();
            let line = match found.try_get_one::<bool>(id) {
                _ if SECRETS.contains(&id) => format!("# {flag} is set, and hidden"),
                Ok(Some(switch)) => format!("{flag} = {switch}"),
                _ if is_list(arg) => format!("{flag} = [{}]", quoted.join(", ")),
                _ => format!("{flag} = {}", quoted.concat()),
            };
            Some(Setting { flag: flag.into(), values, line })
        };
        Self(
            flags
                .get_arguments()
                .filter(|arg| arg.get_id() != "config")
                .filter_map(setting)
                .collect(),
        )
    }

    /// Notes that a route has none of a list that the top level has.
    pub(crate) fn add_empty(&mut self, flag: &str) {
        self.0.push(Setting {
            flag: flag.into(),
            values: Vec::new(),
            line: format!("{flag} = []"),
        });
    }

    pub(crate) fn get(&self, flag: &str) -> Option<&[String]> {
        self.0.iter().find(|setting| setting.flag == flag).map(|setting| &setting.values[..])
    }

    /// The flags whose values are not the same in both.
    pub(crate) fn differences(&self, other: &Self) -> Vec<String> {
        let added = other.0.iter().filter(|setting| self.get(&setting.flag).is_none());
        let flags = self.0.iter().chain(added).map(|setting| setting.flag.clone());
        flags.filter(|flag| self.get(flag) != other.get(flag)).collect()
    }
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|setting| writeln!(f, "{}", setting.line))
    }
}
