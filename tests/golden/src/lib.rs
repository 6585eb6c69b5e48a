//! Compares what ringfs encodes with the bytes that its releases wrote.
//!
//! `vN/SUITE.txt` has one `name hex` line for each case that version N added. A released line never
//! changes: if it no longer matches, the code has broken the format. A new case fails once and
//! prints its line, which goes in the folder of the version being developed.

mod coverage;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs;

use serde::Serialize;
use serde::de::DeserializeOwned;

use self::coverage::Coverage;

const SECTOR_BYTES: usize = 512;

/// One suite of cases. [`Golden::finish`] gives the verdict.
#[derive(Default)]
pub struct Golden {
    /// Hex by name, for the lines that no case has claimed yet.
    unused: BTreeMap<String, String>,
    coverage: Coverage,
    failures: Vec<String>,
}

impl Golden {
    /// Reads the suite's lines of every version.
    pub fn open(suite: &str) -> Self {
        let mut golden = Self::default();
        for folder in fs::read_dir(env!("CARGO_MANIFEST_DIR")).unwrap() {
            let path = folder.unwrap().path().join(format!("{suite}.txt"));
            if path.exists() {
                golden.add_lines(&fs::read_to_string(path).unwrap());
            }
        }
        golden
    }

    fn add_lines(&mut self, text: &str) {
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (name, hex) = line.split_once(' ').unwrap_or((line, ""));
            assert!(self.unused.insert(name.into(), hex.into()).is_none(), "{name} has two lines");
        }
    }

    /// Checks one direction. The caller then has the product read the same bytes.
    pub fn bytes(&mut self, name: &str, bytes: &[u8]) {
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        self.failures.push(match self.unused.remove(name) {
            Some(frozen) if frozen == hex => return,
            Some(frozen) => format!("the format of {name} changed\n  was {frozen}\n  now {hex}"),
            None => format!("a line is missing; add it to the unreleased version:\n{name} {hex}"),
        });
    }

    /// As [`Golden::bytes`], for what is mostly padding: it has a line for its length, and one for
    /// each sector that is not all zeros.
    pub fn padded_bytes(&mut self, name: &str, bytes: &[u8]) {
        self.bytes(&format!("{name}/length"), &(bytes.len() as u32).to_be_bytes());
        for (number, sector) in bytes.chunks(SECTOR_BYTES).enumerate() {
            if let Some(last) = sector.iter().rposition(|&byte| byte != 0) {
                self.bytes(&format!("{name}/sector-{number}"), &sector[..=last]);
            }
        }
    }

    /// Checks a value's postcard encoding in both directions.
    pub fn value<T: Serialize + DeserializeOwned>(&mut self, name: &str, value: &T) {
        self.bytes(name, &postcard::to_stdvec(value).unwrap());
        self.cover(value);
    }

    /// Counts a value as tested, when its bytes are checked inside something larger.
    pub fn cover<T: Serialize + DeserializeOwned>(&mut self, value: &T) {
        let bytes = postcard::to_stdvec(value).unwrap();
        assert_same(&postcard::from_bytes(&bytes).unwrap(), value);
        self.coverage.add::<T>(&bytes);
    }

    /// Fails the suite unless some call with the same `what` says that it is covered.
    pub fn require(&mut self, what: String, is_covered: bool) {
        self.coverage.require(what, is_covered);
    }

    /// Fails if bytes differ, a line is missing or unused, or the cases leave a gap.
    pub fn finish(self) {
        let failures = self.into_failures();
        assert!(failures.is_empty(), "see tests/golden/src/lib.rs\n{}\n", failures.join("\n"));
    }

    fn into_failures(mut self) -> Vec<String> {
        self.failures.extend(self.unused.keys().map(|name| format!("no case uses line {name}")));
        self.failures.extend(self.coverage.gaps().map(|gap| format!("no case has {gap}")));
        self.failures
    }
}

/// Compares by encoding, as many messages have no `==`. Different values never encode alike.
#[track_caller]
pub fn assert_same<T: Serialize>(left: &T, right: &T) {
    assert_eq!(postcard::to_stdvec(left), postcard::to_stdvec(right));
}
