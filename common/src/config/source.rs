//! A configuration file's text, however an editor saved it, and errors that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::ConfigError;

/// Several times the file that `init` writes for a server in the largest cluster.
const MAX_FILE_BYTES: u64 = 1 << 20;

pub(super) struct Source {
    pub path: PathBuf,
    text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let bytes = read_bytes(path)
            .map_err(|cause| ConfigError::Unreadable { path: path.into(), cause })?;
        let text = decode(&bytes).replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self { path: path.into(), text: text.trim_start_matches('\u{feff}').into() })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        // The error's own display would quote the line, which may be part of a key.
        toml::from_str(&self.text)
            .map_err(|error| self.invalid(error.span().unwrap_or(0..0), advise(error.message())))
    }

    pub fn invalid(&self, place: Range<usize>, problem: impl Display) -> ConfigError {
        let line = 1 + self.text.bytes().take(place.start).filter(|&byte| byte == b'\n').count();
        let problem = problem.to_string().replace(char::is_control, " ");
        ConfigError::Invalid { path: self.path.clone(), line, problem }
    }
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mut bytes = Vec::new();
    (&file).take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    if file.metadata()?.permissions().mode() & 0o004 != 0 {
        log::warn!("every user can read the key in {path:?}: run chmod 600 on it");
    }
    Ok(bytes)
}

/// Every value is ASCII, so bytes of a legacy code page can only spoil a comment or fail a check.
fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into(),
    };
    let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

/// Turns the parser's complaint into what to do about it.
fn advise(message: &str) -> String {
    if let Some((key, known)) =
        message.strip_prefix("unknown field ").and_then(|rest| rest.rsplit_once(", expected "))
    {
        format!("unknown key {key}: remove it, or change it to {known}")
    } else if let Some(key) = message.strip_prefix("missing field ") {
        format!("the key {key} is missing: add it, or copy again the file that ringfs wrote")
    } else if message.starts_with("duplicate key") {
        "this key is set twice: remove one of the two".into()
    } else if message.contains("must be quoted") || message.contains("expected newline") {
        "this line is not valid TOML: write key = \"value\", with the quotes".into()
    } else {
        message.into()
    }
}
