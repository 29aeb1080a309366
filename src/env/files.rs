//! Reading the files that settings name.

use std::{fs::File, io::Read, path::Path};

use super::Result;
use crate::text;

const MAX_SIZE: u64 = 1 << 20;

pub fn text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes));
    let text = match read {
        Ok(size) if size as u64 > MAX_SIZE => Err("the file is larger than 1 MiB".into()),
        Ok(_) => text::decode(&bytes),
        Err(error) => Err(error.to_string()),
    };
    Ok(text.map_err(|why| format!("{}: {why}", path.display()))?)
}

/// The lines of a file of secrets, of which there is at least one.
pub(super) fn secrets(path: &Path) -> Result<Vec<String>> {
    let secrets: Vec<_> =
        text::content_lines(&text(path)?).map(|(_, line)| line.to_owned()).collect();
    if secrets.is_empty() {
        return Err(format!(
            "{}: the file holds no secret, only blank lines or # comments",
            path.display()
        )
        .into());
    }
    Ok(secrets)
}

pub fn admin_token(token: Option<&String>, file: Option<&Path>) -> Result<Option<String>> {
    match (token, file) {
        (Some(_), Some(_)) => Err("give --admin-token or --admin-token-file, not both".into()),
        (_, Some(path)) => match &secrets(path)?[..] {
            [token] => Ok(Some(token.clone())),
            _ => Err(format!("{}: the file must hold one token", path.display()).into()),
        },
        (token, None) => Ok(token.cloned()),
    }
}
