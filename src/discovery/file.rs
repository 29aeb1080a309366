//! Members from a file that is watched.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use futures::{Stream, stream};
use tokio::time::sleep;

use crate::{ConfigError, Member, text};

const MAX_SIZE: u64 = 1 << 20;

/// A file of members: `ID=URL` or a bare URL, one a line or with commas between, and `#` comments.
///
/// A change counts once two reads in a row agree, so a writer that is part-way through is not
/// believed. One that pauses after a whole line cannot be told from a shorter list: write a new
/// file and rename it to be sure.
#[derive(Clone, Debug)]
pub struct PeersFile {
    path: PathBuf,
    interval: Duration,
}

impl PeersFile {
    /// The file at `path`, which is read twice a second.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), interval: Duration::from_millis(500) }
    }

    /// How often the file is read.
    #[must_use]
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval.max(Duration::from_millis(1));
        self
    }

    /// The members now. This blocks while the file is read.
    pub fn read(&self) -> Result<Vec<Member>, ConfigError> {
        self.members(&contents(&self.path), "")
    }

    /// The members now, and after each change.
    pub fn watch(self) -> impl Stream<Item = Result<Vec<Member>, ConfigError>> + Send + 'static {
        stream::unfold((self, None, String::new()), |(file, reported, mut good)| async move {
            let mut previous = None;
            let current = loop {
                let path = file.path.clone();
                let current = tokio::task::spawn_blocking(move || contents(&path)).await.ok()?;
                let steady = reported.is_none() || previous.as_ref() == Some(&current);
                if steady && reported.as_ref() != Some(&current) {
                    break current;
                }
                previous = Some(current);
                sleep(file.interval).await;
            };
            let members = file.members(&current, &good);
            if let (Ok(_), Ok(text)) = (&members, &current) {
                good.clone_from(text);
            }
            Some((members, (file, Some(current), good)))
        })
    }

    fn members(
        &self,
        text: &Result<String, String>,
        last_good: &str,
    ) -> Result<Vec<Member>, ConfigError> {
        let members = text.as_ref().map_err(Clone::clone).and_then(|text| parse(text, last_good));
        members.map_err(|why| ConfigError::new(format!("{}: {why}", self.path.display())))
    }
}

fn contents(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes));
    if read.map_err(|error: io::Error| error.to_string())? as u64 > MAX_SIZE {
        return Err("the file is larger than 1 MiB".into());
    }
    text::decode(&bytes)
}

fn parse(text: &str, last_good: &str) -> Result<Vec<Member>, String> {
    let mut members = Vec::new();
    for (number, line) in text::content_lines(text) {
        let items = line.split('#').next().unwrap_or_default().split(',').map(str::trim);
        for item in items.filter(|item| !item.is_empty()) {
            let member: Member = item.parse().map_err(|error| format!("line {number}: {error}"))?;
            // Without this rule, most URLs would still be valid when cut short.
            if member.url().parse::<http::Uri>().is_ok_and(|uri| uri.port().is_none()) {
                return Err(format!("line {number}: the URL {:?} needs a port", member.url()));
            }
            members.push(member);
        }
    }
    let in_word = |c: char| !c.is_whitespace() && c != ',' && c != '#';
    if members.is_empty() {
        Err("the file lists no members".into())
    } else if text.ends_with(in_word)
        && last_good.strip_prefix(text).is_some_and(|r| r.starts_with(in_word))
    {
        Err("the file stops part-way through a line that it had before".into())
    } else {
        Ok(members)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CLEAN: &str = "a=http://127.0.0.1:7001\nb=http://[::1]:7002";

    #[test]
    fn any_editor_gives_the_same_members() {
        let messy =
            "# ünïcode\r\n\r\n a = http://127.0.0.1:7001, # first\r\nb=http://[::1]:7002\r\n";
        let wide = |unit: fn(u16) -> [u8; 2], mark: &str| -> Vec<u8> {
            format!("{mark}{messy}").encode_utf16().flat_map(unit).collect()
        };
        let files = [
            messy.into(),
            format!("\u{feff}{messy}").into_bytes(),
            wide(u16::to_le_bytes, "\u{feff}"),
            wide(u16::to_be_bytes, "\u{feff}"),
            wide(u16::to_le_bytes, ""),
            wide(u16::to_be_bytes, ""),
        ];
        for bytes in files {
            assert_eq!(parse(&text::decode(&bytes).unwrap(), ""), Ok(parse(CLEAN, "").unwrap()));
        }
    }

    #[test]
    fn a_file_cut_within_a_line_is_never_believed() {
        let whole_line = CLEAN.find('\n').unwrap();
        for end in (0..CLEAN.len()).filter(|end| !(whole_line..=whole_line + 1).contains(end)) {
            assert!(parse(&CLEAN[..end], CLEAN).is_err(), "{:?}", &CLEAN[..end]);
        }
    }

    #[test]
    fn an_error_names_its_line() {
        let error = parse("a=http://x:1\n\nb=x:2", "").unwrap_err();
        assert!(error.starts_with("line 3: the peer URL \"x:2\""), "{error}");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn whatever_parses_prints_back_the_same(bytes: Vec<u8>, text in "([a-z]=)?(http://)?[a-z\\[\\]:]{0,6}(:[0-9]{1,6})?[,\n#]?") {
            for members in [text::decode(&bytes).and_then(|t| parse(&t, "")), parse(&text, "")].into_iter().flatten() {
                let printed: Vec<_> = members.iter().map(Member::to_string).collect();
                prop_assert_eq!(parse(&printed.join("\n"), ""), Ok(members));
            }
        }
    }
}
